"""A picture of every event and feed in the store, which placement, delivery and metrics share."""

import time
from dataclasses import dataclass, field

from tracer_service.store.catalogue import Catalogue
from tracer_service.store.event import Event, EventState, Feed, read_states
from tracer_service.store.feeds import records
from tracer_service.store.feeds.records import FeedStatus

# A closed event with nothing left to trace or deliver is looked at this rarely.
_RESTING_SECONDS = 30.0


@dataclass(frozen=True)
class InventoryItem:
    event: Event
    state: EventState
    feeds: list[tuple[Feed, FeedStatus]]
    taken: float = field(default_factory=time.monotonic)

    @property
    def live_feeds(self) -> list[tuple[Feed, FeedStatus]]:
        """The feeds that need an owner."""
        return [(feed, status) for feed, status in self.feeds if status.unfinished or not self.state.closed]


class Inventory:
    def __init__(self, catalogue: Catalogue) -> None:
        self._catalogue = catalogue
        self.latest: list[InventoryItem] = []
        self.began = 0.0

    async def refresh(self) -> list[InventoryItem]:
        self.began = time.monotonic()
        db, events = self._catalogue.db, await self._catalogue.all()
        items = {item.event.uid: item for item in self.latest if _resting(item)}
        due = [event for event in events if event.uid not in items]
        states = await read_states(db, due)
        statuses = iter(await records.statuses(db, [feed for state in states for feed in state.feeds.values()]))
        for event, state in zip(due, states, strict=True):
            items[event.uid] = InventoryItem(event, state, [(feed, next(statuses)) for feed in state.feeds.values()])
        self.latest = [items[event.uid] for event in events]
        return self.latest


def _resting(item: InventoryItem) -> bool:
    state = item.state
    settled = bool(state.closed) and not item.live_feeds and not any(map(state.undelivered, state.delivered))
    return settled and time.monotonic() - item.taken < _RESTING_SECONDS
