"""Storing each feed's record, which only the holder of the feed's lease may extend.

The milestones are one Redis list. The journal is one string per chapter, and each chapter after the first has an
opening. docs/background/architecture.md explains these terms.
"""

import json
from collections.abc import Callable

import numpy as np

from tracer_service.service.store.connection.database import Database
from tracer_service.service.store.errors import Damaged, Fenced
from tracer_service.service.store.event import Feed
from tracer_service.service.store.feeds.status import FeedStatus, Summary, parse_status, status_of
from tracer_service.tracing.feed.log import Position, Progress, chapter_of
from tracer_service.tracing.feed.record import Opening, Record, journal_type
from tracer_service.tracing.history.milestones import Finding, milestone_from_dict, milestone_to_dict
from tracer_service.tracing.kernels.arrays import Array

# Events of revision 1 keep format 1's journal layout, which lacks the fields that they do not use.
_SHORT_FIELDS = ["segment", "symbol", "outcome", "confidence"]
_SHORT_JOURNAL = np.dtype([(name, journal_type()[name]) for name in _SHORT_FIELDS])
# For charts, the arrival time of one journal entry in this many is stored. _COMMIT keeps the last 400 of them.
_CLOCK_STRIDE = 32

# Besides the lease, the script checks the position and the log entry. That detects a failover that lost recent writes.
_COMMIT = """
local holder, before, after, entry, journal, summary, counts, clock, accuses, opening, time, near = unpack(ARGV, 1, 12)
if redis.call('GET', KEYS[2]) ~= holder then return 0 end
local position = redis.call('HGET', KEYS[1], 'position') or '["0-0", 0, 0]'
if position == after then return 1 end
if position ~= before or #redis.call('XRANGE', KEYS[3], entry, entry) == 0 then return 0 end
redis.call('HSET', KEYS[1], 'position', after, 'summary', summary)
redis.call('APPEND', KEYS[4], journal)
counts = cjson.decode(counts)
local unscored = cjson.decode(redis.call('HGET', KEYS[1], 'unscored') or '{}')
for outcome, count in pairs(counts) do
  redis.call('HINCRBY', KEYS[1], outcome, count)
  if count > 0 then unscored[outcome] = (unscored[outcome] or 0) + count end
end
if unscored.scored then
  redis.call('HSET', KEYS[1], 'last_scored', time)
  redis.call('HDEL', KEYS[1], 'unscored', 'unscored_since')
elseif next(unscored) then
  redis.call('HSET', KEYS[1], 'unscored', cjson.encode(unscored))
  redis.call('HSETNX', KEYS[1], 'unscored_since', time)
end
if near ~= '[]' then
  local rows, listed = cjson.decode(near), {}
  for _, row in ipairs(rows) do listed[row] = true end
  for _, row in ipairs(cjson.decode(redis.call('HGET', KEYS[1], 'nearly_traced') or '[]')) do
    if not listed[row] and #rows < 32 then rows[#rows + 1] = row end
  end
  redis.call('HSET', KEYS[1], 'nearly_traced', cjson.encode(rows))
end
if #ARGV > 12 then
  local all_announced = tonumber(redis.call('HGET', KEYS[1], 'announced') or 0) == redis.call('LLEN', KEYS[5])
  for i = 13, #ARGV do redis.call('RPUSH', KEYS[5], ARGV[i]) end
  if all_announced and accuses == '0' then redis.call('HSET', KEYS[1], 'announced', redis.call('LLEN', KEYS[5])) end
end
if clock ~= '' then
  redis.call('RPUSH', KEYS[6], clock)
  redis.call('LTRIM', KEYS[6], -400, -1)
end
if opening ~= '' then redis.call('HSET', KEYS[7], unpack(cjson.decode(opening))) end
return 1
"""
_READ = """
local first, journals = redis.call('HMGET', KEYS[4], 'marks', 'places', 'history'), {}
for i = 6, #KEYS do journals[i - 5] = redis.call('GET', KEYS[i]) or '' end
return {redis.call('HGETALL', KEYS[1]), redis.call('GET', KEYS[2]), redis.call('LLEN', KEYS[3]),
        redis.call('LRANGE', KEYS[3], first[1] or 0, -1), first, redis.call('HMGET', KEYS[5], 'places', 'hearing'),
        journals}
"""
_ANNOUNCED = """
local known = tonumber(redis.call('HGET', KEYS[1], 'announced') or 0)
local count = math.min(tonumber(ARGV[1]), redis.call('LLEN', KEYS[2]))
if count > known then redis.call('HSET', KEYS[1], 'announced', count) end
"""


async def commit(db: Database, feed: Feed, holder: str, progress: Progress, summary: Summary) -> None:
    keys, chapter, length = feed.keys, progress.chapter, progress.journal_length
    noted = (length - 1) // _CLOCK_STRIDE > (length - len(progress.journal) - 1) // _CLOCK_STRIDE
    if not await db.run_durably(
        _COMMIT,
        [
            keys.state,
            keys.lease,
            keys.log,
            keys.journal(chapter),
            keys.milestones,
            keys.clock,
            keys.opening(chapter + 1),
        ],
        holder,
        _stored_position(progress.start),
        _stored_position(progress.end),
        progress.end.entry,
        _pack(feed, np.array(progress.journal, journal_type(feed.event.settings.variants))),
        summary.as_json(),
        json.dumps({outcome.name.lower(): count for outcome, count in progress.outcomes.items()}),
        f"{length - 1} {progress.received[-1]:.1f}" if noted else "",
        int(any(isinstance(milestone, Finding) for milestone in progress.milestones)),
        _stored_opening(progress.opening, progress.received[-1]) if progress.opening else "",
        progress.received[-1] if progress.received else 0,
        json.dumps(summary.nearly_traced),
        *(json.dumps(milestone_to_dict(milestone)) for milestone in progress.milestones),
    ):
        raise Fenced(f"feed {feed.name} has another owner, or its stored position has changed")


async def read(
    db: Database, feed: Feed, since: Callable[[FeedStatus], int] = lambda status: status.summary.horizon
) -> tuple[FeedStatus, Record]:
    """A feed's status and its record, consistent with each other, from the chapter that holds the step `since`."""
    scheme = feed.event.scheme

    def chapters(status: FeedStatus) -> range:
        return range(chapter_of(scheme, since(status)), chapter_of(scheme, status.steps) + 1)

    wanted = chapters(await status_of(db, feed))
    while True:
        status, record = await read_chapters(db, feed, wanted)
        if wanted.stop == chapters(status).stop:
            return status, record
        wanted = chapters(status)


async def read_milestones(db: Database, feed: Feed, chapter: int = 0) -> tuple[FeedStatus, Record]:
    """The milestones from this chapter on, with no journal."""
    return await read_chapters(db, feed, range(chapter, chapter))


async def read_unannounced(db: Database, feed: Feed, steps: int) -> tuple[FeedStatus, Record]:
    """A record that includes every milestone not yet announced. `steps` is a lower bound on the feed's steps."""
    status, record = await read_milestones(db, feed, chapter_of(feed.event.scheme, steps - 1))
    return (status, record) if record.milestones_before <= status.announced else await read_milestones(db, feed)


async def read_chapters(db: Database, feed: Feed, chapters: range) -> tuple[FeedStatus, Record]:
    """The journal of these chapters, and all milestones from the first of them on."""
    keys, last = feed.keys, chapters[-1] if chapters else 0
    openings = keys.opening(chapters.start), keys.opening(last)
    *status, milestones, first, latest, journals = await db.run(
        _READ, [keys.state, keys.lease, keys.milestones, *openings, *map(keys.journal, chapters)]
    )
    try:
        record = Record(
            _unpack(feed, b"".join(journals)),
            tuple(milestone_from_dict(json.loads(milestone)) for milestone in milestones),
            Opening(json.loads(first[2]), {}, int(first[1])) if chapters.start else None,
            Opening({}, json.loads(latest[1]), int(latest[0])) if last else None,
            feed.number,
        )
    except (ValueError, KeyError, TypeError) as error:
        raise Damaged(f"the record of feed {feed.name} is unreadable: {error!r}") from None
    return parse_status(*status), record


async def findings(db: Database, feed: Feed, first: int) -> tuple[list[Finding], int]:
    """The findings among the milestones from index `first` on, and the index that follows those milestones."""
    stored = await db.call_batched("LRANGE", feed.keys.milestones, first, -1)
    try:
        milestones = [milestone_from_dict(json.loads(each)) for each in stored]
    except (ValueError, KeyError, TypeError) as error:
        raise Damaged(f"the record of feed {feed.name} is unreadable: {error!r}") from None
    return [each for each in milestones if isinstance(each, Finding)], first + len(stored)


async def times(db: Database, feed: Feed) -> list[tuple[int, float]]:
    """(journal index, arrival time) for a sample of the latest journal entries."""
    notes = (note.split() for note in await db.call("LRANGE", feed.keys.clock, 0, -1))
    return [(int(place), float(received)) for place, received in notes]


async def mark_announced(db: Database, feed: Feed, milestones: int) -> None:
    await db.run(_ANNOUNCED, [feed.keys.state, feed.keys.milestones], milestones)


def _stored_position(position: Position) -> str:
    return f'["{position.entry}", {position.left}, {position.actions}]'


def _stored_opening(opening: Opening, received: float) -> str:
    fields = {**vars(opening), "marks": opening.history["marks"], "received": received}
    return json.dumps([part for name, value in fields.items() for part in (name, json.dumps(value))])


def _pack(feed: Feed, journal: Array) -> bytes:
    whole = feed.event.settings.revision_in_force > 1
    return (journal if whole else journal[_SHORT_FIELDS].astype(_SHORT_JOURNAL)).tobytes()


def _unpack(feed: Feed, packed: bytes) -> Array:
    if feed.event.settings.revision_in_force > 1:
        return np.frombuffer(packed, journal_type(feed.event.settings.variants))
    short = np.frombuffer(packed, _SHORT_JOURNAL)
    journal = np.zeros(len(short), journal_type())
    journal[_SHORT_FIELDS], journal["mix"] = short, np.nan
    return journal
