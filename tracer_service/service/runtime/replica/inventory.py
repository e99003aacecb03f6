"""A cached view of every event and feed in the store, shared by placement, delivery and metrics."""

import time
from collections.abc import Collection, Mapping
from dataclasses import dataclass, field

from tracer_service.service.store.catalogue import Catalogue
from tracer_service.service.store.connection.database import Database
from tracer_service.service.store.event import Event, EventState, Feed, read_state, read_states
from tracer_service.service.store.feeds.status import FeedStatus, statuses
from tracer_service.service.store.sources import drills
from tracer_service.service.store.sources.drills import Drills

# How often to read a closed event that has nothing left to trace or deliver.
_FINISHED_REFRESH_SECONDS = 30.0
# Feeds are refreshed in rotation at this rate, which limits the load on Redis however many there are.
_FEEDS_PER_SECOND = 400


@dataclass(frozen=True)
class InventoryItem:
    event: Event
    state: EventState
    feeds: list[tuple[Feed, FeedStatus]]
    # By feed number: when this replica last saw the feed with an owner, or with nothing to trace. Both this and `taken`
    # are from time.monotonic().
    served_at: Mapping[int, float]
    drills: Drills
    taken: float = field(default_factory=time.monotonic)

    @property
    def live_feeds(self) -> list[tuple[Feed, FeedStatus]]:
        """The feeds that have detections to trace, or can still receive some."""
        closed = self.state.closed
        return [(feed, status) for feed, status in self.feeds if status.unfinished or not (closed or status.retired)]


class Inventory:
    def __init__(self, catalogue: Catalogue) -> None:
        self._catalogue = catalogue
        self.latest: list[InventoryItem] = []
        self.began = 0.0
        # Keyed by event id and feed number, with the least recently read first.
        self._statuses: dict[tuple[str, int], FeedStatus] = {}

    async def refresh(self, urgent: Collection[tuple[str, int]] = ()) -> list[InventoryItem]:
        """Read the events, the next feeds in the rotation, and any feeds that are new or in `urgent`."""
        allowance = int(min(time.monotonic() - self.began, 1) * _FEEDS_PER_SECOND)
        self.began = time.monotonic()
        db, events, urgent_events = self._catalogue.db, await self._catalogue.all(), {uid for uid, _ in urgent}
        items = {
            item.event.uid: item
            for item in self.latest
            if _can_skip_refresh(item) and item.event.uid not in urgent_events
        }
        due = [event for event in events if event.uid not in items]
        states = await read_states(db, due)
        feeds = {(feed.event.uid, feed.number): feed for state in states for feed in state.feeds.values()}
        known = {key: status for key, status in self._statuses.items() if key in feeds}
        chosen = {*list(known)[:allowance], *(key for key in feeds if key not in known or key in urgent)}
        fresh = dict(zip(chosen, await statuses(db, [feeds[key] for key in chosen]), strict=True))
        self._statuses = {key: status for key, status in known.items() if key not in fresh} | fresh
        earlier = {item.event.uid: item.served_at for item in self.latest}
        for event, state, drilled in zip(due, states, await drills.of_each(db, due), strict=True):
            listed = [(feed, self._statuses[event.uid, feed.number]) for feed in state.feeds.values()]
            waiting = {feed.number for feed, status in listed if status.unfinished and not status.owner}
            served_at = {feed.number: self.began for feed, _ in listed}
            served_at |= {number: at for number, at in earlier.get(event.uid, {}).items() if number in waiting}
            items[event.uid] = InventoryItem(event, state, listed, served_at, drilled)
        self.latest = [items[event.uid] for event in events]
        return self.latest


async def read_item(db: Database, event: Event) -> InventoryItem:
    """Read one event and its feeds from Redis, bypassing the cache."""
    state, now = await read_state(db, event), time.monotonic()
    feeds = list(zip(state.feeds.values(), await statuses(db, list(state.feeds.values())), strict=True))
    return InventoryItem(event, state, feeds, {feed.number: now for feed, _ in feeds}, await drills.of_event(db, event))


def _can_skip_refresh(item: InventoryItem) -> bool:
    state = item.state
    settled = bool(state.closed) and not any(status.unfinished or status.owner for _, status in item.feeds)
    return (
        settled
        and not any(map(state.undelivered, state.delivered))
        and time.monotonic() - item.taken < _FINISHED_REFRESH_SECONDS
    )
