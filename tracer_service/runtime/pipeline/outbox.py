"""Emptying the outbox. Each destination has its own task and its own place, so none waits for another."""

import asyncio
import time
from collections.abc import Collection, Iterator
from dataclasses import dataclass

import structlog

from tracer_service.bus.connection import BrokerUnavailable
from tracer_service.delivery.destination import DeliveryFailed, Destination, NoticesRefused
from tracer_service.runtime.pipeline.bookmark import Bookmark
from tracer_service.runtime.replica import wakeups
from tracer_service.runtime.replica.context import Context
from tracer_service.runtime.replica.loops import forever, woken
from tracer_service.store.errors import Damaged, StoreUnavailable
from tracer_service.store.event import Event, EventState, read_states
from tracer_service.store.users import outbox
from tracer_service.store.users.outbox import Notice

log = structlog.get_logger(__name__)
_POLL_SECONDS = 1.0


@dataclass(frozen=True)
class _Offer:
    event: Event
    bookmark: Bookmark
    # By their place among the event's notices.
    notices: dict[int, Notice]


class Sender:
    """Serves one destination. Neither an event nor a notice that it refuses holds up another."""

    def __init__(self, context: Context, destination: Destination) -> None:
        self._context, self._destination = context, destination
        self._bookmarks: dict[str, Bookmark] = {}
        self._retry_at = 0.0
        # Why it is refusing notices, for as long as it is.
        self.refusal: str | None = None

    async def run(self) -> None:
        try:
            with self._context.wakeups.listen(wakeups.NEW_NOTICE) as notice:

                async def step() -> None:
                    if not await self._round():
                        await woken(notice, _POLL_SECONDS)

                await forever(f"deliver to {self._destination.name}", step, self._destination.patience)
        finally:
            self._bookmarks, self.refusal = {}, None

    async def _round(self) -> bool:
        """One batch from each event that has any. False if there was nothing to do."""
        owed = await self._owed()
        retrying = time.monotonic() >= self._retry_at
        offers: list[_Offer] = []
        failures: list[Exception] = []
        for event, state in owed:
            bookmark = self._bookmarks[event.uid]
            if bookmark.next < state.notices or retrying:
                try:
                    offers.append(await self._offer(event, bookmark))
                except (StoreUnavailable, Damaged, ValueError) as error:
                    failures.append(error)
        delivered = False
        for call in _calls(offers, self._destination.batch):
            try:
                await self._deliver(call)
                delivered = True
            except (DeliveryFailed, BrokerUnavailable) as failure:
                self._context.metrics.delivery_failures.labels(self._destination.name).inc()
                failures.append(failure)
                if isinstance(failure, DeliveryFailed) and failure.pause:
                    log.warning("asked to slow down", destination=self._destination.name, seconds=failure.pause)
                    await asyncio.sleep(failure.pause)
                    return True
        if failures and not delivered:
            raise failures[0]
        return delivered

    async def _owed(self) -> list[tuple[Event, EventState]]:
        name, events = self._destination.name, await self._context.catalogue.all()
        states = await read_states(self._context.db, events)
        owed = [(event, state) for event, state in zip(events, states, strict=True) if state.undelivered(name) > 0]
        known, self._bookmarks = self._bookmarks, {}
        for event, state in owed:
            stored = Bookmark(state.notices - state.undelivered(name))
            kept = known.get(event.uid, stored)
            # The store has the last word: a failover or another replica may have moved it.
            agrees = kept.delivered == stored.delivered and kept.next <= state.notices
            self._bookmarks[event.uid] = kept if agrees else stored
        if not any(bookmark.refused for bookmark in self._bookmarks.values()):
            self.refusal = None
        return owed

    async def _offer(self, event: Event, bookmark: Bookmark) -> _Offer:
        fresh = await outbox.to_deliver(self._context.db, event, bookmark.next, self._destination.batch)
        return _Offer(event, bookmark, bookmark.refused | dict(enumerate(fresh, bookmark.next)))

    async def _deliver(self, offers: list[_Offer]) -> None:
        context, name = self._context, self._destination.name
        notices = [notice for offer in offers for notice in offer.notices.values()]
        refused: Collection[str] = ()
        try:
            await self._destination.deliver(notices)
        except NoticesRefused as refusal:
            if self.refusal is None:
                log.error("notices refused; they stay in the outbox", destination=name, cause=str(refusal))
            refused, self.refusal = refusal.ids, str(refusal)
            self._retry_at = time.monotonic() + self._destination.patience
            context.metrics.delivery_failures.labels(name).inc()
        for offer in offers:
            offer.bookmark.settle(offer.notices, refused)
            await outbox.mark_delivered(context.db, offer.event, name, offer.bookmark.delivered)
        context.metrics.delivered.labels(name).inc(len(notices) - len(refused))


def _calls(offers: list[_Offer], batch: int) -> Iterator[list[_Offer]]:
    """Events share a call as far as they fit, since a destination may allow only so many calls."""
    call: list[_Offer] = []
    size = 0
    for offer in (each for each in offers if each.notices):
        if call and size + len(offer.notices) > batch:
            yield call
            call, size = [], 0
        call.append(offer)
        size += len(offer.notices)
    if call:
        yield call
