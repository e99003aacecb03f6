"""Each source's state, from its watcher's report and the catches on its feed."""

import time
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Literal

from tracer_service.protocol.reports import Phase
from tracer_service.service.runtime.queries.conditions import Condition, Need, counted
from tracer_service.service.runtime.queries.ledger import Ledger
from tracer_service.service.runtime.replica.inventory import InventoryItem
from tracer_service.service.store.connection.database import Database
from tracer_service.service.store.event import seconds_of
from tracer_service.service.store.sources import directory, reports, watchers
from tracer_service.service.store.sources.directory import Source
from tracer_service.service.store.sources.reports import Report

SourceState = Literal[Phase, "unwatched", "cut-off", "gone-dark", "stopped"]
# A player holds about this much video that it fetched before its account was disconnected.
_BUFFERED_SECONDS, _BUFFERED_SEGMENTS = 10, 2
# When a watcher dies, another takes over its sources within this time.
_TAKEOVER_SECONDS = 15


@dataclass(frozen=True)
class SourceRow:
    source: Source
    report: Report | None
    watcher: str | None
    state: SourceState
    catches: int
    # Whether the source has shown video from after its latest disconnect, which means that it uses another account.
    came_back: bool


def wanted(item: InventoryItem, sources: dict[str, Source]) -> list[str]:
    """The feeds of the sources that should be watched now."""
    retired = {feed.name for feed, status in item.feeds if status.retired}
    return [name for name, each in sources.items() if not (item.state.closed or each.removed or name in retired)]


async def rows(db: Database, item: InventoryItem, ledger: Ledger) -> list[SourceRow]:
    if not (sources := await directory.of_event(db, item.event)):
        return []
    watched, reported = set(wanted(item, sources)), await reports.of_event(db, item.event)
    holders = await watchers.holders(db, item.event, watched)
    buffered = _BUFFERED_SECONDS + _BUFFERED_SEGMENTS * item.state.settings.segment_seconds
    found = []
    for feed, source in sources.items():
        report, cut_off = reported.get(feed), ledger.last_cut_off.get(feed)
        came_back = bool(cut_off and report and (report.shown_until or 0) > cut_off + buffered)
        state: SourceState = "stopped" if feed not in watched else "unwatched"
        if feed in holders:
            state = _state(report, was_cut_off=bool(cut_off) and not came_back)
        found.append(SourceRow(source, report, holders.get(feed), state, len(ledger.catches.get(feed, ())), came_back))
    return found


def _state(report: Report | None, was_cut_off: bool) -> SourceState:
    if report is None:
        return "connecting"
    if report.phase == "reading" or report.shown_until is None:
        return report.phase
    return "cut-off" if was_cut_off else "gone-dark" if report.phase in ("connecting", "refused") else report.phase


async def needs(db: Database, item: InventoryItem, ledger: Ledger) -> list[Need]:
    waiting = list(_long_unwatched(await rows(db, item, ledger))) if not item.state.closed else []
    if not waiting:
        return []
    live = (await watchers.live(db)).values()
    if not live:
        advice = "No watcher is running. Start one with `tracer watcher --origin DIR`."
    elif not any(item.event.name in each.events for each in live):
        advice = "No watcher can read this event's originals. Check their `--origin`; their logs have the cause."
    else:
        advice = "The watchers are full. Start another, raise `--most-sources`, or remove sources of other programmes."
    text = f"{counted(len(waiting), 'source is', 'sources are')} not being watched."
    return [Need(Condition.UNWATCHED, text, advice, {"view": "sources"}, [{"feed": feed} for feed in waiting])]


def _long_unwatched(found: list[SourceRow]) -> Iterator[str]:
    for row in (each for each in found if each.state == "unwatched"):
        since = max(seconds_of(row.source.added), row.report.time if row.report else 0)
        if time.time() - since > _TAKEOVER_SECONDS:
            yield row.source.feed
