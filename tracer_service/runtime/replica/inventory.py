"""A picture of every event and feed in the store, which placement, delivery and metrics share."""

import time
from collections.abc import Collection, Mapping
from dataclasses import dataclass, field

from tracer_service.store.catalogue import Catalogue
from tracer_service.store.connection.database import Database
from tracer_service.store.event import Event, EventState, Feed, read_state, read_states
from tracer_service.store.feeds.status import FeedStatus, statuses
from tracer_service.tracing.feed.record import Outcome

# A closed event with nothing left to trace or deliver is looked at this rarely.
_RESTING_SECONDS = 30.0
# Feeds are read again in turn, so many a second, so that a thousand cost no more than a few hundred.
_FEEDS_PER_SECOND = 400


@dataclass(frozen=True)
class Trend:
    """What this replica has seen of a feed over time. The times are of its monotonic clock."""

    # The feed's counts when it last scored a detection, and that time.
    outcomes: Mapping[Outcome, int]
    scored_at: float
    # When it last had an owner, or nothing to trace.
    served_at: float

    def after(self, status: FeedStatus, now: float) -> "Trend":
        has_scored = status.steps != self.outcomes[Outcome.SCORED]
        outcomes, scored_at = (status.outcomes, now) if has_scored else (self.outcomes, self.scored_at)
        return Trend(outcomes, scored_at, now if status.owner or not status.unfinished else self.served_at)


@dataclass(frozen=True)
class InventoryItem:
    event: Event
    state: EventState
    feeds: list[tuple[Feed, FeedStatus]]
    # By feed number.
    trends: Mapping[int, Trend]
    taken: float = field(default_factory=time.monotonic)

    @property
    def live_feeds(self) -> list[tuple[Feed, FeedStatus]]:
        """Those that have detections to trace, or may get some."""
        closed = self.state.closed
        return [(feed, status) for feed, status in self.feeds if status.unfinished or not (closed or status.retired)]


class Inventory:
    def __init__(self, catalogue: Catalogue) -> None:
        self._catalogue = catalogue
        self.latest: list[InventoryItem] = []
        self.began = 0.0
        # By event id and feed number, the one that was read longest ago first.
        self._statuses: dict[tuple[str, int], FeedStatus] = {}

    async def refresh(self, urgent: Collection[tuple[str, int]] = ()) -> list[InventoryItem]:
        """The feeds in `urgent` are read whether it is their turn or not."""
        allowance = int(min(time.monotonic() - self.began, 1) * _FEEDS_PER_SECOND)
        self.began = time.monotonic()
        db, events, stirred = self._catalogue.db, await self._catalogue.all(), {uid for uid, _ in urgent}
        items = {item.event.uid: item for item in self.latest if _resting(item) and item.event.uid not in stirred}
        due = [event for event in events if event.uid not in items]
        states = await read_states(db, due)
        feeds = {(feed.event.uid, feed.number): feed for state in states for feed in state.feeds.values()}
        known = {key: status for key, status in self._statuses.items() if key in feeds}
        chosen = {*list(known)[:allowance], *(key for key in feeds if key not in known or key in urgent)}
        fresh = dict(zip(chosen, await statuses(db, [feeds[key] for key in chosen]), strict=True))
        self._statuses = {key: status for key, status in known.items() if key not in fresh} | fresh
        earlier = {item.event.uid: item.trends for item in self.latest}
        new = Trend(dict.fromkeys(Outcome, 0), self.began, self.began)
        for event, state in zip(due, states, strict=True):
            listed = [(feed, self._statuses[event.uid, feed.number]) for feed in state.feeds.values()]
            trends = {
                feed.number: earlier.get(event.uid, {}).get(feed.number, new).after(status, self.began)
                for feed, status in listed
            }
            items[event.uid] = InventoryItem(event, state, listed, trends)
        self.latest = [items[event.uid] for event in events]
        return self.latest


async def read_item(db: Database, event: Event) -> InventoryItem:
    """One event as it is right now."""
    state, now = await read_state(db, event), time.monotonic()
    feeds = list(zip(state.feeds.values(), await statuses(db, list(state.feeds.values())), strict=True))
    return InventoryItem(event, state, feeds, {feed.number: Trend(status.outcomes, now, now) for feed, status in feeds})


def _resting(item: InventoryItem) -> bool:
    state = item.state
    settled = bool(state.closed) and not any(status.unfinished or status.owner for _, status in item.feeds)
    return (
        settled
        and not any(map(state.undelivered, state.delivered))
        and time.monotonic() - item.taken < _RESTING_SECONDS
    )
