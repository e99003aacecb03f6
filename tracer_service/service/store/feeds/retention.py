"""Deleting a feed's old log entries and chapters. Milestones are kept, and so is every chapter that holds evidence."""

from tracer_service.service.store.connection.database import Database
from tracer_service.service.store.event import Feed
from tracer_service.service.store.feeds import records
from tracer_service.service.store.feeds.status import FeedStatus
from tracer_service.tracing.feed.log import chapter_of
from tracer_service.tracing.history.milestones import Finding

# Redis is blocked while a script runs, so the log is trimmed in batches.
_ENTRIES_AT_ONCE = 20_000
_TRIM_LOG = """
local old = redis.call('XRANGE', KEYS[2], '-', '(' .. ARGV[1], 'COUNT', 1)
if #old == 0 then return 0 end
redis.call('HSET', KEYS[1], 'trimmed', 1)
local count = redis.call('XTRIM', KEYS[2], 'MINID', '~', ARGV[1], 'LIMIT', ARGV[2])
if count == 0 then redis.call('XTRIM', KEYS[2], 'MINID', ARGV[1]) end
return count
"""
_TRIM_CHAPTER = """
if redis.call('EXISTS', KEYS[1]) == 0 then return end
redis.call('HSET', KEYS[1], 'untrimmed_chapter', ARGV[1] + 1)
if ARGV[2] == '0' then redis.call('UNLINK', KEYS[2], KEYS[3]) end
"""


async def trim(db: Database, feed: Feed, status: FeedStatus, before: float) -> None:
    """Delete what was received `before` this time and has been traced."""
    if (oldest_kept := min(status.position.order, (int(before * 1000), 0))) > (0, 0):
        keys, limit = [feed.keys.state, feed.keys.log], "-".join(map(str, oldest_kept))
        while await db.run(_TRIM_LOG, keys, limit, _ENTRIES_AT_ONCE):
            pass
    await _trim_chapters(db, feed, status, before)


def chapters_of_evidence(feed: Feed, finding: Finding) -> range:
    scheme = feed.event.scheme
    first = finding.step - (finding.stretch or finding.step)
    return range(chapter_of(scheme, first), chapter_of(scheme, finding.step - 1) + 1)


async def _trim_chapters(db: Database, feed: Feed, status: FeedStatus, before: float) -> None:
    keys, evidence = feed.keys, None
    for chapter in range(status.untrimmed_chapter, chapter_of(feed.event.scheme, status.summary.horizon)):
        ended = await db.call("HGET", keys.opening(chapter + 1), "received")
        if ended is None or float(ended) >= before:
            return
        if evidence is None:
            # One read is enough: a later finding cannot use steps before the horizon, so it cannot need these chapters.
            _, record = await records.read_milestones(db, feed, chapter)
            findings = (milestone for milestone in record.milestones if isinstance(milestone, Finding))
            evidence = {each for finding in findings for each in chapters_of_evidence(feed, finding)}
        parts = [keys.state, keys.journal(chapter), keys.opening(chapter)]
        await db.run(_TRIM_CHAPTER, parts, chapter, int(chapter in evidence))
