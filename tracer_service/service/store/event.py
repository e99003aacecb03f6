"""An event, one of its feeds, and the small hash that holds an event's changing state."""

import hmac
import json
import secrets
import time
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, replace
from datetime import UTC, datetime
from functools import cached_property
from typing import Any

from tracer_service.service.store.connection.database import Database, script, text_map
from tracer_service.service.store.errors import NotFound
from tracer_service.service.store.keys import EventKeys, FeedKeys
from tracer_service.tracing.code.commitment import commitment, key_digest
from tracer_service.tracing.code.keyed import Code, subkey
from tracer_service.tracing.feed.log import Action
from tracer_service.tracing.schemes.base import Scheme
from tracer_service.tracing.settings import EventSettings

# The ranges of rows that no user will get, in order, each as (first, end) with `end` excluded.
Skipped = list[tuple[int, int]]
# A Lua function for scripts: the number of rows used, enrolled or skipped. It takes the keys of the state and users.
ROWS = """
local function rows(state, users)
  local count = redis.call('LLEN', users)
  for _, range in ipairs(cjson.decode(redis.call('HGET', state, 'skipped') or '[]')) do
    count = count + range[2] - range[1]
  end
  return count
end
"""


def now() -> str:
    return datetime.now(UTC).isoformat(timespec="milliseconds").replace("+00:00", "Z")


def seconds_of(time: str) -> float:
    """A time as `now` writes it, in seconds since the epoch."""
    return datetime.fromisoformat(time).timestamp()


@dataclass
class _Cached:
    """What this process remembers from earlier reads of an event."""

    # The most rows in use and the highest capacity seen so far. If Redis later shows fewer rows, it has lost writes.
    rows: int = 0
    capacity: int = 0
    # Cached copies of long lists, which are read again only when they change.
    feeds: tuple[bytes, Mapping[str, "Feed"]] = (b"", {})
    actions: list[Action] = field(default_factory=list)


@dataclass(frozen=True, eq=False)
class Event:
    name: str
    # Random for each creation, so that a new event never shares keys with a deleted one of the same name.
    uid: str
    created: str
    scheme: Scheme
    key: bytes = field(repr=False)
    # Events made from the same supplied code have the same key, so this keeps their ids distinct. Empty in format 1.
    salt: str
    code: Code = field(repr=False)
    known: _Cached = field(default_factory=_Cached, repr=False)

    @property
    def settings(self) -> EventSettings:
        """The settings at creation. EventState has the current ones."""
        return self.scheme.settings

    @cached_property
    def keys(self) -> EventKeys:
        return EventKeys(self.uid)

    @cached_property
    def commitment(self) -> str:
        return commitment(self.name, self.settings, key_digest(self.key))

    @cached_property
    def created_ms(self) -> int:
        return round(seconds_of(self.created) * 1000)

    @cached_property
    def _id_key(self) -> bytes:
        return subkey(self.key, "ids")

    def opaque_id(self, subject: str) -> str:
        """An id for `subject` that is the same on every replica and in every replay, but reveals nothing."""
        return hmac.digest(self._id_key, (self.salt + subject).encode(), "sha256")[:16].hex()

    def revocation_id(self, row: int, reissues: int = 0) -> str:
        return self.opaque_id(f"account {row} reissue {reissues}" if reissues else f"account {row}")

    def gone(self) -> NotFound:
        return NotFound(f"event {self.name} has been deleted")


@dataclass(frozen=True)
class Feed:
    event: Event
    name: str
    number: int

    @cached_property
    def keys(self) -> FeedKeys:
        return FeedKeys(self.event.uid, self.number)


@dataclass(frozen=True)
class Doubt:
    """After a rollback, the unused rows before `end` may already have been given to users whom the store lost."""

    cause: str
    # The rows before this one are known to have been issued.
    issued: int
    end: int
    # How many more users the event had room for.
    room: int


@dataclass(frozen=True)
class EventState:
    head: int
    closed: str | None
    enrolled: int
    # How many rows of the code are used up, which is also the next user's row.
    rows: int
    actions: int
    disconnected: int
    notices: int
    accusations: int
    # By destination: the index of its first undelivered notice, and how many later notices were delivered or dropped.
    delivered: dict[str, int]
    passed: dict[str, int]
    feeds: Mapping[str, Feed]
    settings: EventSettings
    # Each has the `time` and the new `settings`.
    changes: list[dict[str, Any]]
    unmarked_since: str | None
    unmarked_cause: str
    # In seconds since the epoch: when the head last changed, and when the origin or an operator said that the match is
    # over. The next new head undoes that.
    head_time: float | None
    ended: float | None
    head_anchor: str | None
    # Each rollback's time, in seconds since the epoch, and the number of rows that survived. See users/rollbacks.py.
    rollbacks: list[tuple[int, int]]
    doubt: Doubt | None
    skipped: Skipped

    @property
    def rolled_back(self) -> int:
        """The time of the latest rollback, or 0."""
        return self.rollbacks[-1][0] if self.rollbacks else 0

    @property
    def is_over(self) -> bool:
        # Earlier releases recorded the end of a stream by deleting the head's time.
        return bool(self.closed or self.ended) or (self.head >= 0 and self.head_time is None)

    @property
    def head_moved(self) -> float | None:
        """When the head last changed. None before the stream begins, and once it has ended."""
        return None if self.ended else self.head_time

    @property
    def head_age(self) -> float | None:
        return None if self.head_moved is None else max(time.time() - self.head_moved, 0)

    def undelivered(self, destination: str) -> int:
        """The notices still to be sent to this destination.

        Zero if it was added after the event closed.
        """
        first = self.delivered.get(destination, self.notices if self.closed else 0)
        return self.notices - first - self.passed.get(destination, 0)


_STATE = """
local version = redis.call('HLEN', KEYS[2]) .. '-' .. (redis.call('HGET', KEYS[1], 'feeds_version') or '')
return {redis.call('HGETALL', KEYS[1]), version, version ~= ARGV[1] and redis.call('HGETALL', KEYS[2]),
        redis.call('LLEN', KEYS[3]), redis.call('LLEN', KEYS[4]), redis.call('SCARD', KEYS[5]),
        redis.call('LLEN', KEYS[6]), redis.call('LLEN', KEYS[7])}
"""
_HEAD = """
if redis.call('EXISTS', KEYS[1]) == 0 then return end
local head, unmarked_since, cause, time, anchor, has_ended = unpack(ARGV)
local is_new = redis.call('HGET', KEYS[1], 'head') ~= head
redis.call(is_new and 'HSET' or 'HSETNX', KEYS[1], 'head_moved', time)
if is_new then redis.call('HDEL', KEYS[1], 'ended') end
if has_ended == '1' then redis.call('HSETNX', KEYS[1], 'ended', time) end
redis.call('HSET', KEYS[1], 'head', head, 'unmarked_cause', cause, 'head_anchor', anchor)
if unmarked_since == '' then redis.call('HDEL', KEYS[1], 'unmarked_since')
else redis.call('HSETNX', KEYS[1], 'unmarked_since', unmarked_since) end
"""
_SET_ONCE = """
if redis.call('EXISTS', KEYS[1]) == 0 then return 0 end
for i = 1, #ARGV, 2 do redis.call('HSETNX', KEYS[1], ARGV[i], ARGV[i + 1]) end
return 1
"""
_REGISTER_FEED = """
if redis.call('EXISTS', KEYS[1]) == 0 then return false end
local number = redis.call('HGET', KEYS[2], ARGV[1])
if number then return tonumber(number) end
number = redis.call('HLEN', KEYS[2])
if number >= tonumber(redis.call('HGET', KEYS[1], 'max_feeds') or ARGV[2]) then return false end
redis.call('HSET', KEYS[2], ARGV[1], number)
redis.call('HSET', KEYS[1], 'feeds_version', ARGV[3])
return number
"""


def _state_keys(event: Event) -> list[str]:
    keys = event.keys
    return [keys.state, keys.feeds, keys.users, keys.actions, keys.revoked, keys.notices, keys.accusations]


def _parse_state(event: Event, known: Mapping[str, Feed], reply: list[Any]) -> EventState:
    fields, version, listed = text_map(reply[0]), reply[1], reply[2]
    if listed is not None:
        ordered = sorted((int(number), name) for name, number in text_map(listed).items())
        known = {
            name: known[name] if name in known and known[name].number == number else Feed(event, name, number)
            for number, name in ordered
        }
        event.known.feeds = version, known
    delivered = {name[10:]: int(value) for name, value in fields.items() if name.startswith("delivered:")}
    passed = {name[7:]: int(value) for name, value in fields.items() if name.startswith("passed:")}
    changes = json.loads(fields.get("changes", "[]"))
    changed = {name: value for change in changes for name, value in change["settings"].items()}
    enrolled, actions, revoked, notices, accusations = reply[3:]
    settings = replace(event.settings, **changed) if changed else event.settings
    event.known.capacity = max(event.known.capacity, settings.users)
    skipped = json.loads(fields.get("skipped", "[]"))
    return EventState(
        int(fields.get("head", -1)),
        fields.get("closed"),
        enrolled,
        enrolled + sum(end - first for first, end in skipped),
        actions,
        revoked - int(fields.get("reissues", 0)) - int(fields.get("test_accounts", 0)),
        notices,
        accusations,
        delivered,
        passed,
        known,
        settings,
        changes,
        fields.get("unmarked_since"),
        fields.get("unmarked_cause", ""),
        float(fields["head_moved"]) if "head_moved" in fields else None,
        float(fields["ended"]) if "ended" in fields else None,
        fields.get("head_anchor") or None,
        json.loads(fields.get("rollbacks", "[]")),
        Doubt(**json.loads(fields["doubt"])) if fields.get("doubt") else None,
        skipped,
    )


async def read_state(db: Database, event: Event, durably: bool = False) -> EventState:
    version, feeds = event.known.feeds
    reply = await (db.run_durably if durably else db.run)(_STATE, _state_keys(event), version)
    return _parse_state(event, feeds, reply)


async def read_states(db: Database, events: list[Event]) -> list[EventState]:
    known = [(event, *event.known.feeds) for event in events]
    replies = await db.many([script(_STATE, _state_keys(event), version) for event, version, _ in known])
    return [_parse_state(event, feeds, reply) for (event, _, feeds), reply in zip(known, replies, strict=True)]


async def report_head(
    db: Database,
    event: Event,
    segment: int,
    unmarked: bool = False,
    cause: str = "",
    ended: bool = False,
    anchor: str = "",
) -> None:
    await db.run_durably(_HEAD, [event.keys.state], segment, now() * unmarked, cause, time.time(), anchor, int(ended))


async def end(db: Database, event: Event) -> None:
    """Record that the match is over. The event still takes detections."""
    await db.run_durably(_SET_ONCE, [event.keys.state], "ended", time.time())


async def resume(db: Database, event: Event) -> None:
    await db.run_durably("redis.call('HDEL', KEYS[1], 'ended')", [event.keys.state])


async def close(db: Database, event: Event, destinations: Iterable[str]) -> None:
    """Stop accepting detections and users. All notices are still delivered to `destinations`."""
    owed = [part for name in destinations for part in (f"delivered:{name}", 0)]
    await db.run_durably(_SET_ONCE, [event.keys.state], *owed, "closed", now())


async def register_feed(db: Database, event: Event, name: str) -> Feed | None:
    """Find or create a feed. Returns None if the event already has max_feeds others, the most that its bound covers."""
    keys = [event.keys.state, event.keys.feeds]
    number = await db.run_durably(_REGISTER_FEED, keys, name, event.settings.max_feeds, secrets.token_hex(4))
    return None if number is None else Feed(event, name, number)
