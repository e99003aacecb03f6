"""Which sources should be watched, and which watcher has each, as this replica last read it.

All check-ins within a second share one reading, so that a check-in costs only as much as that watcher's own sources.
An outdated reading does no harm, because Redis decides who gets a lease.
"""

import asyncio
import math
import time
from collections import defaultdict
from collections.abc import Iterable, Sequence

from tracer_service.service.runtime.queries import source_table
from tracer_service.service.runtime.replica.context import Context
from tracer_service.service.runtime.replica.inventory import InventoryItem
from tracer_service.service.store.connection.database import Database
from tracer_service.service.store.event import Event
from tracer_service.service.store.sources import directory, watchers
from tracer_service.service.store.sources.directory import Source

_FRESH_SECONDS = 1.0


class SourceLeases:
    def __init__(self, db: Database, event: Event) -> None:
        self._db, self.event = db, event
        self._reading, self._read_at = asyncio.Lock(), -math.inf
        # The sources that should be watched, and those of them that nobody has. Both are oldest first.
        self.wanted: dict[str, Source] = {}
        self.free: dict[str, None] = {}
        self._held: dict[str, set[str]] = defaultdict(set)

    def expire(self) -> None:
        self._read_at = -math.inf

    async def refresh(self, item: InventoryItem) -> None:
        async with self._reading:
            if time.monotonic() - self._read_at < _FRESH_SECONDS:
                return
            began = self._read_at = time.monotonic()
            try:
                sources = await directory.of_event(self._db, self.event)
                wanted = {feed: sources[feed] for feed in source_table.wanted(item, sources)}
                holders = await watchers.holders(self._db, self.event, wanted)
            except BaseException:
                self.expire()
                raise
            self.wanted, self._held = wanted, defaultdict(set)
            self.free = dict.fromkeys(feed for feed in wanted if feed not in holders)
            for feed, watcher in holders.items():
                self._held[watcher].add(feed)
            if self._read_at == began:
                self._read_at = time.monotonic()

    def claimed_by(self, watcher: str, reported: Iterable[str]) -> list[Source]:
        """The sources that a watcher has, or is still reading after an outage of the service. Oldest first."""
        found = (self.wanted[feed] for feed in {*self._held.get(watcher, ()), *reported} if feed in self.wanted)
        return sorted(found, key=lambda source: (source.added, source.feed))

    async def take(self, watcher: str, sources: Sequence[Source]) -> list[Source]:
        """Take or renew these sources' leases, and return the sources that this watcher now has."""
        feeds = [source.feed for source in sources]
        for feed in feeds:
            self.free.pop(feed, None)
        won = set(await watchers.hold(self._db, self.event, feeds, watcher))
        self._held[watcher] = self._held[watcher].difference(feeds) | won
        return [source for source in sources if source.feed in won]


class AllSourceLeases:
    def __init__(self, context: Context) -> None:
        self._context = context
        self._by_event: dict[str, SourceLeases] = {}

    async def of_open_events(self) -> list[SourceLeases]:
        items = [item for item in self._context.inventory.latest if not item.state.closed]
        found = [self._by_event.get(item.event.uid) or SourceLeases(self._context.db, item.event) for item in items]
        self._by_event = {each.event.uid: each for each in found}
        for each, item in zip(found, items, strict=True):
            await each.refresh(item)
        return found

    def expire(self) -> None:
        """Call this after changing the sources or their leases, so that the next check-in sees the change."""
        for each in self._by_event.values():
            each.expire()
