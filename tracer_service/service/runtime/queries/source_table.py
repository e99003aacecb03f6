"""Each source's state, from its watcher's report and its feed's restream."""

import time
from dataclasses import dataclass
from typing import Literal

from tracer_service.protocol.reports import Phase
from tracer_service.service.runtime.queries.conditions import Condition, Need, counted, sentence
from tracer_service.service.runtime.queries.feed_table import FeedTable
from tracer_service.service.runtime.queries.restreams import Restream, quiet_seconds
from tracer_service.service.runtime.replica.inventory import InventoryItem
from tracer_service.service.store.connection.database import Database
from tracer_service.service.store.event import EventState, seconds_of
from tracer_service.service.store.sources import directory, reports, watchers
from tracer_service.service.store.sources.directory import Source
from tracer_service.service.store.sources.reports import Report

SourceState = Literal[Phase, "unwatched", "cut-off", "gone-dark", "stopped"]
# When a watcher dies, another takes over its sources within this time.
_TAKEOVER_SECONDS = 15
_KEYS_NAMED = 5


@dataclass(frozen=True)
class SourceRow:
    source: Source
    report: Report | None
    watcher: str | None
    state: SourceState
    # None until the source's feed has had a detection.
    restream: Restream | None


def wanted(item: InventoryItem, sources: dict[str, Source]) -> list[str]:
    """The feeds of the sources that should be watched now."""
    retired = {feed.name for feed, status in item.feeds if status.retired}
    return [name for name, each in sources.items() if not (item.state.closed or each.removed or name in retired)]


async def rows(db: Database, table: FeedTable) -> list[SourceRow]:
    """Every source, including removed ones."""
    item = table.item
    if not (sources := await directory.of_event(db, item.event)):
        return []
    watched, reported = set(wanted(item, sources)), await reports.of_event(db, item.event)
    holders = await watchers.holders(db, item.event, watched)
    found = []
    for feed, source in sources.items():
        report, restream = reported.get(feed), table.restreams.get(feed)
        state: SourceState = "stopped" if feed not in watched else "unwatched"
        if feed in holders:
            state = _state(item.state, source, report, restream)
        found.append(SourceRow(source, report, holders.get(feed), state, restream))
    return found


def _state(event: EventState, source: Source, report: Report | None, restream: Restream | None) -> SourceState:
    # A report from before the source was added again, or from a watcher that has died, says nothing about the present.
    if report is None or report.time < max(seconds_of(source.wanted_since), time.time() - _TAKEOVER_SECONDS):
        return "connecting"
    sighting = report.sighting_at(source.fingerprint)
    # Earlier releases stored no sightings.
    if not (sighting.marked if sighting else report.shown_until and not source.earlier):
        return report.phase
    if report.phase == "reading" and not (sighting and report.time - sighting.last > quiet_seconds(event)):
        return "reading"
    if restream and restream.effect == "cut-off":
        return "cut-off"
    return "gone-dark" if report.phase in ("connecting", "refused", "reading") else report.phase


async def needs(db: Database, table: FeedTable, state: EventState) -> list[Need]:
    if state.closed:
        return []
    event, found = table.item.event.name, []
    # After the match, only a source that was added since, as for a replay, is still expected to be read.
    expected = [
        row
        for row in await rows(db, table)
        if row.state != "stopped" and (not state.is_over or seconds_of(row.source.wanted_since) > (state.ended or 0))
    ]
    problems = [each for each in await watchers.problems(db) if each.event == event]
    if problems and (expected or not state.is_over):
        causes = list(dict.fromkeys(each.cause for each in problems))
        text = f"{counted(len({each.watcher for each in problems}), 'watcher', 'watchers')} cannot decrypt the video."
        more = f" There are {len(causes) - _KEYS_NAMED:,} more." if len(causes) > _KEYS_NAMED else ""
        advice = f"{' '.join(map(sentence, causes[:_KEYS_NAMED]))}{more} Until then, pirates may not be read."
        found.append(Need(Condition.MISSING_KEY, text, advice))
    if waiting := [row.source.feed for row in expected if _is_long_unwatched(row)]:
        live = (await watchers.live(db)).values()
        if not live:
            advice = "No watcher is running. Start one with `tracer watcher --origin DIR`."
        elif any(event in each.events for each in live):
            advice = (
                "The watchers are full. Start another, raise `--most-sources`, or remove sources of other programmes."
            )
        elif problems:
            advice = "No watcher can decrypt this event's originals. Give them the missing key."
        else:
            advice = "No watcher can read this event's originals. Check their `--origin`; their logs have the cause."
        text = f"{counted(len(waiting), 'source is', 'sources are')} not being watched."
        found.append(Need(Condition.UNWATCHED, text, advice, {"view": "sources"}, [{"feed": each} for each in waiting]))
    return found


def _is_long_unwatched(row: SourceRow) -> bool:
    since = max(seconds_of(row.source.wanted_since), row.report.time if row.report else 0)
    return row.state == "unwatched" and time.time() - since > _TAKEOVER_SECONDS
