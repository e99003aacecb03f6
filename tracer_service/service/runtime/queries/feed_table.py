"""An event's feeds as rows that can be sorted and filtered. They are built from the inventory, to spare Redis."""

import re
import time
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass
from functools import lru_cache
from typing import Any, Literal

from tracer_service.service.runtime.replica.context import Context
from tracer_service.service.runtime.replica.inventory import InventoryItem, read_item
from tracer_service.service.store.event import Event, Feed
from tracer_service.service.store.feeds.status import FeedStatus
from tracer_service.tracing.feed.numbering import LARGEST_GAP
from tracer_service.tracing.feed.record import Outcome
from tracer_service.tracing.feed.signal import Signal
from tracer_service.tracing.settings import MAX_FEEDS

State = Literal["on-air", "silent", "retired", "ended"]
Trouble = Literal["no-signal", "out-of-step", "backlog", "far-from-head", "only-discards", "no-owner"]
Order = Literal["feed", "state", "signal", "nearness", "catches", "last_detection"]
_SILENT_SECONDS, _SILENT_SEGMENTS = 15, 5
_LARGE_BACKLOG = 100
_UNOWNED_SECONDS = 10
# A feed is flagged "only-discards" after this many unscored detections in a row, or if its detections are still being
# discarded as tainted after this many seconds.
_USELESS_DETECTIONS, _DISCARDING_SECONDS = 30, 120
_STATES = {"on-air": 0, "silent": 1, "ended": 2, "retired": 3}
_SIGNALS = {"absent": 0, "searching": 1, "locked": 2}


@dataclass(frozen=True, slots=True)
class FeedRow:
    feed: str
    state: State
    troubles: list[Trouble]
    signal: Signal | None
    # The top score among users who are not accused, as a share of the threshold. None if the feed has no leader.
    nearness: float | None
    catches: int
    last_detection: float | None


@lru_cache(maxsize=MAX_FEEDS)
def _natural(name: str) -> list[Any]:
    """A sort key that puts tv-9 before tv-10."""
    return [int(part) if at % 2 else part for at, part in enumerate(re.split(r"([0-9]+)", name.casefold()))]


_ORDERS: dict[Order, Callable[[FeedRow], Any]] = {
    "feed": lambda row: _natural(row.feed),
    "state": lambda row: (not row.troubles, _STATES[row.state]),
    "signal": lambda row: (not row.troubles, _SIGNALS[row.signal.state] if row.signal else len(_SIGNALS)),
    "nearness": lambda row: (row.state == "on-air", row.nearness or 0),
    "catches": lambda row: row.catches,
    "last_detection": lambda row: row.last_detection or 0,
}


class FeedTable:
    def __init__(self, item: InventoryItem) -> None:
        now = time.time()
        self.item = item
        self.rows = sorted((_row(item, feed, status, now) for feed, status in item.feeds), key=_ORDERS["feed"])
        self.counts: Counter[str] = Counter(label for row in self.rows for label in (row.state, *row.troubles))
        self.last_detection = max((row.last_detection or 0 for row in self.rows), default=0) or None

    def select(
        self, show: str | None, part: str = "", order: Order = "feed", descending: bool = False
    ) -> list[FeedRow]:
        wanted = part.casefold()
        rows = [row for row in self.rows if show in (None, row.state, *row.troubles) and wanted in row.feed.casefold()]
        return sorted(rows, key=_ORDERS[order], reverse=descending)


class FeedTables:
    """Caches each event's table until the inventory is next refreshed, so that many consoles cost no more than one."""

    def __init__(self, context: Context) -> None:
        self._context = context
        self._tables: dict[str, FeedTable] = {}

    def latest(self) -> list[FeedTable]:
        items = self._context.inventory.latest
        self._tables = {item.event.uid: self._table(item) for item in items}
        return list(self._tables.values())

    async def of(self, event: Event) -> FeedTable:
        for item in self._context.inventory.latest:
            if item.event.uid == event.uid:
                self._tables[event.uid] = self._table(item)
                return self._tables[event.uid]
        # The event is too new to be in the inventory.
        return FeedTable(await read_item(self._context.db, event))

    def _table(self, item: InventoryItem) -> FeedTable:
        known = self._tables.get(item.event.uid)
        return known if known and known.item is item else FeedTable(item)


def _row(item: InventoryItem, feed: Feed, status: FeedStatus, now: float) -> FeedRow:
    summary, settings = status.summary, item.state.settings
    silent = now - (status.last_detection or now) > max(_SILENT_SECONDS, _SILENT_SEGMENTS * settings.segment_seconds)
    state: State = "retired" if status.retired else "ended" if item.state.closed else "silent" if silent else "on-air"
    signal = summary.signal if state in ("on-air", "silent") else None
    lag = item.state.head - summary.segment - settings.delay_segments
    trend = item.trends[feed.number]
    unscored = {outcome: count - trend.outcomes[outcome] for outcome, count in status.outcomes.items()}
    discards_long = unscored.pop(Outcome.TAINTED) > 0 and item.taken - trend.scored_at > _DISCARDING_SECONDS
    troubles: dict[Trouble, bool] = {
        "no-signal": bool(signal and signal.state == "absent"),
        "out-of-step": bool(signal and signal.state != "absent" and (signal.offset or signal.swapped)),
        "backlog": status.backlog > _LARGE_BACKLOG,
        "far-from-head": state == "on-air" and summary.segment >= 0 and lag > LARGEST_GAP,
        "only-discards": state == "on-air" and (discards_long or sum(unscored.values()) >= _USELESS_DETECTIONS),
        "no-owner": item.taken - trend.served_at > _UNOWNED_SECONDS,
    }
    top = max((score for _, score in summary.leaders), default=0.0)
    threshold = summary.threshold or item.event.scheme.threshold
    return FeedRow(
        feed.name,
        state,
        [trouble for trouble, present in troubles.items() if present],
        summary.signal,
        round(min(max(top / threshold, 0.0), 1.0), 3) if summary.leaders and threshold > 0 else None,
        summary.catches,
        status.last_detection,
    )
