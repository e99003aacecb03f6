"""Each feed's record: what tracing its log has produced, committed under the owner's lease."""

import json
from collections.abc import Sequence
from dataclasses import asdict, astuple, dataclass
from typing import Any

import numpy as np

from tracer_service.store.connection.database import Database, script, text_map
from tracer_service.store.errors import Damaged, Fenced
from tracer_service.store.event import Feed
from tracer_service.tracing.feed.log import Position, Progress
from tracer_service.tracing.feed.record import JOURNAL, Outcome, Record, mark_from_dict, mark_to_dict
from tracer_service.tracing.feed.signal import Signal
from tracer_service.tracing.kernels.arrays import Array

# Events of revision 1 keep the journal of format 1, which has only the fields that they use.
_SHORT_FIELDS = ["segment", "symbol", "outcome", "confidence"]
_SHORT_JOURNAL = np.dtype([(name, JOURNAL[name]) for name in _SHORT_FIELDS])

# The position check fences a second time: it also catches a failover that lost the log's tail.
_COMMIT = """
local holder, before, after, entry, journal, summary = unpack(ARGV, 1, 6)
if redis.call('GET', KEYS[2]) ~= holder then return 0 end
local position = redis.call('HGET', KEYS[1], 'position') or '["0-0", 0, 0]'
if position == after then return 1 end
if position ~= before or #redis.call('XRANGE', KEYS[3], entry, entry) == 0 then return 0 end
redis.call('HSET', KEYS[1], 'position', after, 'summary', summary)
redis.call('APPEND', KEYS[4], journal)
for outcome, count in pairs(cjson.decode(ARGV[7])) do redis.call('HINCRBY', KEYS[1], outcome, count) end
for i = 8, #ARGV do redis.call('RPUSH', KEYS[5], ARGV[i]) end
return 1
"""
_STATUS = "return {redis.call('HGETALL', KEYS[1]), redis.call('GET', KEYS[2]), redis.call('LLEN', KEYS[3])}"
_READ = """
return {redis.call('HGETALL', KEYS[1]), redis.call('GET', KEYS[2]), redis.call('LRANGE', KEYS[3], 0, -1),
        ARGV[1] == '1' and redis.call('GET', KEYS[4]) or ''}
"""
_ANNOUNCED = """
local known = tonumber(redis.call('HGET', KEYS[1], 'announced') or 0)
local count = math.min(tonumber(ARGV[1]), redis.call('LLEN', KEYS[2]))
if count > known then redis.call('HSET', KEYS[1], 'announced', count) end
"""


@dataclass(frozen=True)
class Summary:
    """The owner's view after its latest commit, for those who hold no scores."""

    leaders: Sequence[tuple[int, float]] = ()
    threshold: float | None = None
    segment: int = -1
    signal: Signal | None = None


@dataclass(frozen=True)
class FeedStatus:
    position: Position
    outcomes: dict[Outcome, int]
    backlog: int
    last_detection: float | None
    summary: Summary
    # How many marks have been passed on to the users' standings.
    announced: int
    marks: int
    owner: str | None

    @property
    def unfinished(self) -> bool:
        return self.backlog > 0 or self.announced < self.marks


async def commit(db: Database, feed: Feed, holder: str, progress: Progress, summary: Summary) -> None:
    keys = feed.keys
    if not await db.run_durably(
        _COMMIT,
        [keys.state, keys.lease, keys.log, keys.journal, keys.marks],
        holder,
        json.dumps(astuple(progress.start)),
        json.dumps(astuple(progress.end)),
        progress.end.entry,
        _pack(feed, np.array(progress.journal, JOURNAL)),
        json.dumps(asdict(summary)),
        json.dumps({outcome.name.lower(): count for outcome, count in progress.outcomes.items()}),
        *(json.dumps(mark_to_dict(mark)) for mark in progress.marks),
    ):
        raise Fenced(f"feed {feed.name} has moved on without this replica")


async def statuses(db: Database, feeds: Sequence[Feed]) -> list[FeedStatus]:
    replies = await db.many([script(_STATUS, [feed.keys.state, feed.keys.lease, feed.keys.marks]) for feed in feeds])
    return [_status(*reply) for reply in replies]


async def read(db: Database, feed: Feed, journal: bool = True) -> tuple[FeedStatus, Record]:
    """One consistent view. Without `journal`, the record holds only the marks."""
    keys = feed.keys
    fields, owner, marks, packed = await db.run(_READ, [keys.state, keys.lease, keys.marks, keys.journal], int(journal))
    try:
        record = Record(_unpack(feed, packed), tuple(mark_from_dict(json.loads(mark)) for mark in marks))
    except (ValueError, KeyError, TypeError) as error:
        raise Damaged(f"the record of feed {feed.name} is unreadable: {error!r}") from None
    return _status(fields, owner, len(marks)), record


async def mark_announced(db: Database, feed: Feed, marks: int) -> None:
    await db.run(_ANNOUNCED, [feed.keys.state, feed.keys.marks], marks)


def _pack(feed: Feed, journal: Array) -> bytes:
    whole = feed.event.settings.revision_in_force > 1
    return (journal if whole else journal[_SHORT_FIELDS].astype(_SHORT_JOURNAL)).tobytes()


def _unpack(feed: Feed, packed: bytes) -> Array:
    if feed.event.settings.revision_in_force > 1:
        return np.frombuffer(packed, JOURNAL)
    short = np.frombuffer(packed, _SHORT_JOURNAL)
    journal = np.zeros(len(short), JOURNAL)
    journal[_SHORT_FIELDS], journal["mix"] = short, np.nan
    return journal


def _summary(stored: dict[str, Any]) -> Summary:
    signal = stored.pop("signal", None)
    return Summary(**stored, signal=signal and Signal(**signal))


def _status(flat: list[Any], owner: bytes | None, marks: int) -> FeedStatus:
    fields = text_map(flat)
    outcomes = {outcome: int(fields.get(outcome.name.lower(), 0)) for outcome in Outcome}
    return FeedStatus(
        Position(*json.loads(fields.get("position", "[]"))),
        outcomes,
        int(fields.get("logged", 0)) - sum(outcomes.values()),
        float(fields["last_detection"]) if "last_detection" in fields else None,
        _summary(json.loads(fields.get("summary", "{}"))),
        int(fields.get("announced", 0)),
        marks,
        owner.decode() if owner else None,
    )
