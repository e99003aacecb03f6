"""An event's drills, and their test accounts.

A test account is not in the roster and has no row of the event's code. It has only a revocation id and symbols of its
own. So no report, export or count of users can include it.
"""

import json
import re
import secrets
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Literal

from tracer_service.service.store.connection.database import Database, script, text_map
from tracer_service.service.store.errors import Conflict
from tracer_service.service.store.event import Event, now
from tracer_service.service.store.sources.tasks import Task
from tracer_service.tracing.feed.detection import Detection

Link = Literal["watcher", "edge", "video", "mark", "broker", "trace", "refusal", "notice"]
_KEPT, _MOST_DETECTIONS, _DETECTIONS_SECONDS = 20, 20_000, 3600
_PLAN = "plan"
_START = """
if redis.call('EXISTS', KEYS[1]) == 0 then return 0 end
for _, task in ipairs(redis.call('HVALS', KEYS[3])) do
  if cjson.decode(task).kind == 'drill' then return 2 end
end
redis.call('HSET', KEYS[2], ARGV[1], ARGV[2])
redis.call('HSET', KEYS[3], ARGV[1], ARGV[3])
if #ARGV > 3 then redis.call('HDEL', KEYS[2], unpack(ARGV, 4)) end
return 1
"""
_SAVE = """
if redis.call('EXISTS', KEYS[1]) == 0 then return end
redis.call('HSET', KEYS[2], ARGV[1], ARGV[2])
if ARGV[3] == '1' then redis.call('HDEL', KEYS[3], ARGV[1]) end
"""
_APPEND = """
if redis.call('HEXISTS', KEYS[1], ARGV[1]) == 0 or redis.call('LLEN', KEYS[2]) > tonumber(ARGV[3]) then return end
redis.call('RPUSH', KEYS[2], ARGV[2])
redis.call('EXPIRE', KEYS[2], ARGV[4])
"""
_REVOKE = """
if redis.call('EXISTS', KEYS[1]) == 1 and redis.call('SADD', KEYS[2], ARGV[1]) == 1 then
  redis.call('HINCRBY', KEYS[1], 'test_accounts', 1)
  redis.call('HINCRBY', KEYS[1], 'revision', 1)
  redis.call('HSET', KEYS[1], 'test_notice', redis.call('RPUSH', KEYS[3], ARGV[2]) - 1)
end
return redis.call('HGET', KEYS[1], 'test_notice')
"""


@dataclass(frozen=True)
class Plan:
    """Where drills play. Only an admin sets it, because watchers may reach a private network for it."""

    # The manifest's address, with a placeholder for the token.
    url: str
    kind: Literal["window", "session"] | None = None
    every_seconds: int | None = None


@dataclass(frozen=True)
class Drill:
    id: str
    by: str
    # Times are in seconds since the epoch.
    started: float
    # When each link was seen to work, in the chain's order.
    passed: dict[Link, float] = field(default_factory=dict)
    finished: float | None = None
    failed: Link | None = None
    cause: str = ""
    # The segments that have been scored, and when that number last rose.
    scored: int = 0
    scored_at: float = 0.0
    # The index of the test account's notice among the event's notices, once it has been disconnected.
    notice: int | None = None

    @property
    def user(self) -> str:
        return f"test-account-{self.id}"


@dataclass(frozen=True)
class Drills:
    plan: Plan | None
    # Oldest first.
    kept: list[Drill]

    @property
    def running(self) -> Drill | None:
        return next((each for each in self.kept if each.finished is None), None)

    @property
    def last_finished(self) -> Drill | None:
        return next((each for each in reversed(self.kept) if each.finished is not None), None)


def feed_of(event: Event, drill: str) -> str:
    """The name under which a drill's detections are published. Nobody can make up another such name."""
    return f"drill-{drill}-{event.opaque_id(f'drill {drill}')[:16]}"


def drill_of(event: Event, feed: str) -> str | None:
    found = re.fullmatch("drill-([0-9a-f]{12})-[0-9a-f]{16}", feed)
    return found[1] if found and feed == feed_of(event, found[1]) else None


def revocation_id(event: Event, drill: Drill) -> str:
    return event.opaque_id(drill.user)


async def of_each(db: Database, events: Sequence[Event]) -> list[Drills]:
    found = []
    for reply in await db.many([script("return redis.call('HGETALL', KEYS[1])", [one.keys.drills]) for one in events]):
        stored = {name: json.loads(value) for name, value in text_map(reply).items()}
        plan = Plan(**stored.pop(_PLAN)) if _PLAN in stored else None
        found.append(Drills(plan, sorted((Drill(**each) for each in stored.values()), key=lambda each: each.started)))
    return found


async def of_event(db: Database, event: Event) -> Drills:
    return (await of_each(db, [event]))[0]


async def set_plan(db: Database, event: Event, plan: Plan) -> None:
    await db.run_durably(_SAVE, _keys(event), _PLAN, json.dumps(vars(plan)), 0)


async def start(db: Database, event: Event, by: str, at: float) -> Drill:
    drill, old = Drill(secrets.token_hex(6), by, at), (await of_event(db, event)).kept[: 1 - _KEPT]
    task = Task(drill.id, "drill", feed_of(event, drill.id))
    arguments = drill.id, json.dumps(vars(drill)), task.as_json(), *(each.id for each in old)
    if not (outcome := await db.run_durably(_START, _keys(event), *arguments)):
        raise event.gone()
    if outcome == 2:
        raise Conflict(f"a drill of event {event.name} is already running")
    return drill


async def save(db: Database, event: Event, drill: Drill) -> None:
    await db.run_durably(_SAVE, _keys(event), drill.id, json.dumps(vars(drill)), int(drill.finished is not None))


async def add_detections(db: Database, event: Event, drill: str, found: Sequence[Detection]) -> None:
    """Those that arrive after the drill has finished are dropped."""
    keys, batch = [event.keys.tasks, event.keys.drill_detections(drill)], json.dumps(list(map(_fields, found)))
    await db.run(_APPEND, keys, drill, batch, _MOST_DETECTIONS, _DETECTIONS_SECONDS)


async def detections(db: Database, event: Event, drill: Drill) -> list[Detection]:
    batches = await db.call_batched("LRANGE", event.keys.drill_detections(drill.id), 0, -1)
    return [Detection(*fields) for batch in batches for fields in json.loads(batch)]


async def disconnect(db: Database, event: Event, drill: Drill, grounds: dict[str, object]) -> int:
    """Revoke the test account's token, with a notice. Return the notice's index. It is safe to repeat."""
    notice = {
        "id": event.opaque_id(f"notice {drill.user}"),
        "event": event.name,
        "user": drill.user,
        "type": "disconnect",
        "test": True,
        **grounds,
        "note": "This is a drill's test account, and no subscriber.",
        "time": now(),
        "sequence": 1,
        "revocation_id": revocation_id(event, drill),
    }
    keys = [event.keys.state, event.keys.revoked, event.keys.notices]
    if (place := await db.run_durably(_REVOKE, keys, notice["revocation_id"], json.dumps(notice))) is None:
        raise event.gone()
    return int(place)


def _keys(event: Event) -> list[str]:
    return [event.keys.state, event.keys.drills, event.keys.tasks]


def _fields(detection: Detection) -> tuple[int, int | None, float]:
    return detection.segment, detection.symbol, detection.confidence
