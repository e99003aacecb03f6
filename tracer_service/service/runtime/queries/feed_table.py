"""An event's feeds as rows that can be sorted and filtered. They are built from the inventory, to spare Redis."""

import asyncio
import re
import time
from collections import Counter, defaultdict
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import lru_cache
from typing import Any, Literal

from tracer_service.service.runtime.queries import restreams, unscored
from tracer_service.service.runtime.queries.feed_accounts import FeedAccounts
from tracer_service.service.runtime.queries.ledger import Ledger, Ledgers
from tracer_service.service.runtime.queries.restreams import Effect, Restream
from tracer_service.service.runtime.replica.context import Context
from tracer_service.service.runtime.replica.inventory import InventoryItem, read_item
from tracer_service.service.store.event import Event, Feed, seconds_of
from tracer_service.service.store.feeds.status import FeedStatus
from tracer_service.service.store.sources import directory, recordings, reports
from tracer_service.service.store.sources.directory import Source
from tracer_service.tracing.feed.numbering import LARGEST_GAP
from tracer_service.tracing.feed.signal import Signal
from tracer_service.tracing.settings import MAX_FEEDS

State = Literal["on-air", "silent", "retired", "ended"]
Trouble = Literal["no-signal", "out-of-step", "backlog", "far-from-head", "only-discards", "no-owner", "went-silent"]
Order = Literal["feed", "state", "signal", "nearness", "catches", "last_detection"]
# Allow a detector this long to reconnect before its silence is a trouble.
_RECONNECT_SECONDS = 60
_LARGE_BACKLOG = 100
_UNOWNED_SECONDS = 10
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
    effect: Effect | None
    # The feed that names this one's restream, if that is another.
    same_as: str | None
    # The cause of the trouble "only-discards", and its remedy.
    why_unscored: str | None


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
    def __init__(
        self, item: InventoryItem, by_feed: Mapping[str, Restream], sources: Mapping[str, Source], recorded: set[str]
    ) -> None:
        """`recorded` names the feeds that have only recordings, and no live source."""
        now = time.time()
        self.item, self.restreams = item, by_feed
        rows = (
            _row(item, feed, each, by_feed[feed.name], sources.get(feed.name), feed.name in recorded, now)
            for feed, each in item.feeds
        )
        self.rows = sorted(rows, key=_ORDERS["feed"])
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

    def __init__(self, context: Context, ledgers: Ledgers) -> None:
        self._context, self._ledgers = context, ledgers
        # All by event id. A table is kept with the number of notices that it accounts for.
        self._tables: dict[str, tuple[FeedTable, int]] = {}
        self._accounts: dict[str, FeedAccounts] = {}
        self._building = defaultdict[str, asyncio.Lock](asyncio.Lock)

    async def latest(self) -> list[FeedTable]:
        items = self._context.inventory.latest
        for uid in {*self._tables, *self._accounts, *self._building} - {item.event.uid for item in items}:
            self._tables.pop(uid, None)
            self._accounts.pop(uid, None)
            self._building.pop(uid, None)
        ledgers = await asyncio.gather(*(self._ledgers.of(item.event, item.state.notices) for item in items))
        return await asyncio.gather(*map(self._cached, items, ledgers))

    async def of(self, event: Event, ledger: Ledger) -> FeedTable:
        for item in self._context.inventory.latest:
            if item.event.uid == event.uid:
                return await self._cached(item, ledger)
        # The event is too new to be in the inventory.
        return await self.fresh(event, ledger)

    async def fresh(self, event: Event, ledger: Ledger) -> FeedTable:
        return await self._build(await read_item(self._context.db, event), ledger)

    async def _cached(self, item: InventoryItem, ledger: Ledger) -> FeedTable:
        async with self._building[item.event.uid]:
            (table, accounted), notices = self._tables.get(item.event.uid, (None, 0)), ledger.count
            if table is None or table.item is not item or accounted != notices:
                table = await self._build(item, ledger)
                self._tables[item.event.uid] = table, notices
            return table

    async def _build(self, item: InventoryItem, ledger: Ledger) -> FeedTable:
        db, event = self._context.db, item.event
        if not item.feeds:
            return FeedTable(item, {}, {}, set())
        sources = await directory.of_event(db, event)
        reported = await reports.of_event(db, event) if sources else {}
        accounts, time_off = await self._accounts.setdefault(event.uid, FeedAccounts(db)).read(item, ledger)
        presences = {
            feed.name: restreams.presence_of(item.state, status, reported.get(feed.name)) for feed, status in item.feeds
        }
        live = {name for name, each in sources.items() if not each.removed}
        recorded = await recordings.feeds_of(db, event) - live
        return FeedTable(item, restreams.of_feeds(item.state, presences, accounts, time_off), sources, recorded)


def _row(
    item: InventoryItem,
    feed: Feed,
    status: FeedStatus,
    restream: Restream,
    source: Source | None,
    is_recorded: bool,
    now: float,
) -> FeedRow:
    summary, settings, last = status.summary, item.state.settings, status.last_detection or now
    is_quiet = now - last > restreams.quiet_seconds(item.state)
    is_gone = is_quiet and now - last > _RECONNECT_SECONDS
    state: State = "silent" if is_quiet else "on-air"
    if status.retired or item.state.closed or (item.state.is_over and is_quiet) or is_recorded:
        state = "retired" if status.retired else "ended"
    # An operator who removes a source knows why its feed falls silent.
    was_removed = source and source.removed and last < seconds_of(source.removed) + _RECONNECT_SECONDS
    is_explained = bool(was_removed or restream.effect == "cut-off")
    # After the match, pirates show something else. Only a feed that began since then, as for a replay, can be at fault.
    is_late = bool(item.state.ended and (status.first_detection or 0) > item.state.ended)
    is_judged = state in ("on-air", "silent") and (is_late or not item.state.is_over)
    signal = summary.signal if is_judged else None
    # This trouble lasts until "went-silent" takes over, so that a restart of the detector does not clear it.
    why_unscored = unscored.cause(item.state, status) if is_judged and not is_gone else None
    lag = item.state.head - summary.segment - settings.delay_segments
    troubles: dict[Trouble, bool] = {
        "no-signal": bool(signal and signal.state == "absent"),
        "out-of-step": bool(signal and signal.state != "absent" and (signal.offset or signal.swapped)),
        "backlog": status.backlog > _LARGE_BACKLOG,
        "far-from-head": state == "on-air" and not item.state.is_over and summary.segment >= 0 and lag > LARGEST_GAP,
        "only-discards": why_unscored is not None,
        "no-owner": item.taken - item.served_at[feed.number] > _UNOWNED_SECONDS,
        "went-silent": state == "silent" and is_gone and not is_explained,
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
        restream.effect,
        restream.feeds[0] if restream.feeds[0] != feed.name else None,
        why_unscored,
    )
