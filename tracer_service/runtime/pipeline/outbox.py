"""Emptying the outbox. Each destination has its own task and its own place, so none waits for another."""

import asyncio
import time
from collections.abc import Awaitable, Callable, Collection, Iterator
from dataclasses import dataclass, replace

import structlog

from tracer_service.bus.connection import BrokerUnavailable
from tracer_service.delivery.destination import DeliveryFailed, Destination, NoticesRefused
from tracer_service.runtime.replica import wakeups
from tracer_service.runtime.replica.context import Context
from tracer_service.runtime.replica.loops import forever, woken
from tracer_service.store.errors import Damaged, StoreUnavailable
from tracer_service.store.event import Event, read_states
from tracer_service.store.users import deliveries, outbox
from tracer_service.store.users.bookmark import Bookmark
from tracer_service.store.users.outbox import Notice

log = structlog.get_logger(__name__)
_POLL_SECONDS = 1.0
# A failure that looks like an outage, such as a timeout, may be caused by the notice. After this long it is set aside.
_OUTAGE_SECONDS = 15.0
# The longest pause before a stuck notice is tried again, in multiples of the destination's patience.
_STUCK_PATIENCE = 6
_STORE_FAILURES = (StoreUnavailable, Damaged, ValueError)


@dataclass
class _Queue:
    """An event that owes the destination some notices."""

    event: Event
    stored: deliveries.Stored
    # How many notices the event has.
    length: int = 0
    failing_since: float | None = None

    @property
    def bookmark(self) -> Bookmark:
        return self.stored.bookmark


@dataclass(frozen=True)
class _Offer:
    queue: _Queue
    # By their place among the event's notices, in order.
    notices: dict[int, Notice]

    @property
    def is_retry(self) -> bool:
        return max(self.notices) < self.queue.bookmark.next


class Sender:
    """Serves one destination. Neither an event nor a notice that it refuses holds up another user's notices."""

    def __init__(self, context: Context, destination: Destination) -> None:
        self._context, self._destination = context, destination
        self._queues: dict[str, _Queue] = {}

    @property
    def refusal(self) -> str | None:
        """Why the destination is refusing notices, for as long as it is."""
        causes = (held.cause for queue in self._queues.values() for held in queue.bookmark.held.values())
        return next(filter(None, causes), None)

    async def run(self) -> None:
        try:
            with self._context.wakeups.listen(wakeups.NEW_NOTICE) as notice:

                async def step() -> None:
                    if not await self._round():
                        await woken(notice, _POLL_SECONDS)

                await forever(f"deliver to {self._destination.name}", step, self._destination.patience)
        finally:
            self._queues = {}

    async def _round(self) -> bool:
        """For each event, one batch of new notices and one of stuck ones. False if there was nothing to do."""
        failures = await self._refresh_queues()
        progress = await self._send(self._new_notices, failures)
        progress |= await self._send(self._due_notices, failures)
        if failures and not progress:
            raise failures[0]
        return progress

    async def _refresh_queues(self) -> list[Exception]:
        """The store has the last word: an operator, a failover or another replica may have moved a bookmark."""
        db, name, events = self._context.db, self._destination.name, await self._context.catalogue.all()
        queues: dict[str, _Queue] = {}
        failures: list[Exception] = []
        for event, state in zip(events, await read_states(db, events), strict=True):
            known = self._queues.get(event.uid)
            if state.notices <= state.delivered.get(name, 0) or not (known or state.undelivered(name)):
                continue
            try:
                stored = await deliveries.load(db, event, name, known.stored if known else None)
                queue = _Queue(event, stored, state.notices, known.failing_since if known else None)
                if not known or stored.revision != known.stored.revision:
                    # The event's count of undelivered notices is out of date after an operator has dropped one.
                    await self._save(queue, queue.bookmark)
                queues[event.uid] = queue
            except _STORE_FAILURES as error:
                failures.append(error)
        self._queues = queues
        return failures

    async def _new_notices(self, queue: _Queue) -> dict[int, Notice]:
        if (first := queue.bookmark.next) >= queue.length:
            return {}
        fresh = await outbox.to_deliver(self._context.db, queue.event, first, self._destination.batch)
        return await self._at(queue.event, queue.bookmark.before(fresh)) | dict(enumerate(fresh, first))

    async def _due_notices(self, queue: _Queue) -> dict[int, Notice]:
        return await self._at(queue.event, queue.bookmark.due(time.time(), self._destination.batch))

    async def _at(self, event: Event, places: list[int]) -> dict[int, Notice]:
        notices = await outbox.notices_at(self._context.db, event, sorted(places)) if places else []
        return dict(zip(sorted(places), notices, strict=True))

    async def _send(self, choose: Callable[[_Queue], Awaitable[dict[int, Notice]]], failures: list[Exception]) -> bool:
        """Whether any bookmark moved. Adds to `failures`."""
        offers = []
        for queue in self._queues.values():
            try:
                offers.append(_Offer(queue, await choose(queue)))
            except _STORE_FAILURES as error:
                failures.append(error)
        progress = False
        for call in _calls(offers, self._destination.batch):
            try:
                await self._deliver(call)
                progress = True
            except (DeliveryFailed, BrokerUnavailable) as failure:
                failures.append(failure)
                for offer in call:
                    await self._save(offer.queue, replace(offer.queue.bookmark, outage=str(failure)))
                if isinstance(failure, DeliveryFailed) and failure.pause:
                    log.warning("asked to slow down", destination=self._destination.name, seconds=failure.pause)
                    await asyncio.sleep(failure.pause)
                    return True
        return progress

    async def _deliver(self, offers: list[_Offer]) -> None:
        """Raises if the destination seems to be down, and the same notices should be offered again."""
        metrics, name = self._context.metrics, self._destination.name
        notices = [notice for offer in offers for notice in offer.notices.values()]
        refused: Collection[str] = ()
        cause = ""
        try:
            await self._destination.deliver(notices)
        except (DeliveryFailed, BrokerUnavailable) as failure:
            metrics.delivery_failures.labels(name).inc()
            if isinstance(failure, NoticesRefused):
                refused = failure.ids
            elif isinstance(failure, DeliveryFailed) and not failure.pause and _out_of_patience(offers):
                refused = {notice["id"] for notice in notices}
            else:
                raise
            cause = str(failure)
            if not all(offer.is_retry for offer in offers):
                log.error("notices refused; they are stuck", destination=name, count=len(refused), cause=cause)
        longest_pause = _STUCK_PATIENCE * self._destination.patience
        for offer in offers:
            if not offer.is_retry:
                offer.queue.failing_since = None
            settled = offer.queue.bookmark.settled(offer.notices, refused, cause, time.time(), longest_pause)
            await self._save(offer.queue, settled)
        metrics.delivered.labels(name).inc(len(notices) - len(refused))

    async def _save(self, queue: _Queue, bookmark: Bookmark) -> None:
        name = self._destination.name
        queue.stored = await deliveries.save(self._context.db, queue.event, name, queue.stored, bookmark)


def _out_of_patience(offers: list[_Offer]) -> bool:
    """Notes a failure of these offers, and says whether their notices should now be set aside."""
    if all(offer.is_retry for offer in offers):
        return True
    now = time.monotonic()
    for offer in offers:
        offer.queue.failing_since = offer.queue.failing_since or now
    return any(now - (offer.queue.failing_since or now) > _OUTAGE_SECONDS for offer in offers)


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
