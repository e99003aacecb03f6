"""Delivering notices. Each destination has its own task and its own bookmark, so a slow one delays no other."""

import asyncio
import time
from collections.abc import Awaitable, Callable, Collection, Iterator
from dataclasses import dataclass, replace

from tracer_service.protocol.bus.connection import BrokerUnavailable
from tracer_service.service.notices.destination import DeliveryFailed, Destination, NoticesRefused
from tracer_service.service.runtime.replica import wakeups
from tracer_service.service.runtime.replica.context import Context
from tracer_service.service.runtime.replica.loops import forever, woken
from tracer_service.service.store.errors import Damaged, StoreUnavailable
from tracer_service.service.store.event import Event, read_states
from tracer_service.service.store.users import deliveries, outbox
from tracer_service.service.store.users.bookmark import Bookmark
from tracer_service.service.store.users.outbox import Notice
from tracer_service.system.log import Log

log = Log(__name__)
_POLL_SECONDS = 1.0
# What looks like an outage, such as a timeout, may be caused by one notice. So after failing for this long, the notices
# are marked as stuck and later ones are sent.
_OUTAGE_SECONDS = 15.0
# The longest pause before retrying a stuck notice, as a multiple of the destination's `patience`.
_STUCK_PAUSE_FACTOR = 6
_STORE_FAILURES = (StoreUnavailable, Damaged, ValueError)


@dataclass
class _Queue:
    """The delivery state of one event that has undelivered notices for this destination."""

    event: Event
    stored: deliveries.Stored
    # How many notices the event has.
    length: int = 0
    failing_since: float | None = None

    @property
    def bookmark(self) -> Bookmark:
        return self.stored.bookmark


@dataclass(frozen=True)
class _Batch:
    queue: _Queue
    # Keyed by index in the event's list of notices, in ascending order.
    notices: dict[int, Notice]

    @property
    def is_retry(self) -> bool:
        return max(self.notices) < self.queue.bookmark.next


class Sender:
    """Delivers notices to one destination. A refused notice does not delay other users' notices, or other events'."""

    def __init__(self, context: Context, destination: Destination) -> None:
        self._context, self._destination = context, destination
        self._queues: dict[str, _Queue] = {}

    @property
    def refusal(self) -> str | None:
        """Why the destination is refusing notices, or None if it is not."""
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
        """For each event, send one batch of new notices and retry one of stuck notices.

        Return False if there were none.
        """
        failures = await self._refresh_queues()
        progress = await self._send(self._new_notices, failures)
        progress |= await self._send(self._due_notices, failures)
        if failures and not progress:
            raise failures[0]
        return progress

    async def _refresh_queues(self) -> list[Exception]:
        """Reload the bookmarks, since an operator, a failover or another replica may have moved one.

        Return any errors.
        """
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
                    # Saving corrects the event's count of undelivered notices, in case an operator has dropped one.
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
        """Send the notices that `choose` picks for each event.

        Return whether any were handled; append errors to `failures`.
        """
        batches = []
        for queue in self._queues.values():
            try:
                batches.append(_Batch(queue, await choose(queue)))
            except _STORE_FAILURES as error:
                failures.append(error)
        progress = False
        for call in _calls(batches, self._destination.batch):
            try:
                await self._deliver(call)
                progress = True
            except (DeliveryFailed, BrokerUnavailable) as failure:
                failures.append(failure)
                for batch in call:
                    await self._save(batch.queue, replace(batch.queue.bookmark, outage=str(failure)))
                if isinstance(failure, DeliveryFailed) and failure.pause:
                    log.warning("asked to slow down", destination=self._destination.name, seconds=failure.pause)
                    await asyncio.sleep(failure.pause)
                    return True
        return progress

    async def _deliver(self, batches: list[_Batch]) -> None:
        """Make one call to the destination. Raise if it seems to be down, so that the same notices are sent again."""
        metrics, name = self._context.metrics, self._destination.name
        notices = [notice for batch in batches for notice in batch.notices.values()]
        refused: Collection[str] = ()
        cause = ""
        try:
            await self._destination.deliver(notices)
        except (DeliveryFailed, BrokerUnavailable) as failure:
            metrics.delivery_failures.labels(name).inc()
            if isinstance(failure, NoticesRefused):
                refused = failure.ids
            elif isinstance(failure, DeliveryFailed) and not failure.pause and _should_mark_stuck(batches):
                refused = {notice["id"] for notice in notices}
            else:
                raise
            cause = str(failure)
            if not all(batch.is_retry for batch in batches):
                log.error("notices refused; they are stuck", destination=name, count=len(refused), cause=cause)
        longest_pause = _STUCK_PAUSE_FACTOR * self._destination.patience
        for batch in batches:
            if not batch.is_retry:
                batch.queue.failing_since = None
            settled = batch.queue.bookmark.settled(batch.notices, refused, cause, time.time(), longest_pause)
            await self._save(batch.queue, settled)
        metrics.delivered.labels(name).inc(len(notices) - len(refused))

    async def _save(self, queue: _Queue, bookmark: Bookmark) -> None:
        name = self._destination.name
        queue.stored = await deliveries.save(self._context.db, queue.event, name, queue.stored, bookmark)


def _should_mark_stuck(batches: list[_Batch]) -> bool:
    """Record that these batches failed, and return whether their notices should now be marked as stuck."""
    if all(batch.is_retry for batch in batches):
        return True
    now = time.monotonic()
    for batch in batches:
        batch.queue.failing_since = batch.queue.failing_since or now
    return any(now - (batch.queue.failing_since or now) > _OUTAGE_SECONDS for batch in batches)


def _calls(batches: list[_Batch], limit: int) -> Iterator[list[_Batch]]:
    """Group several events' notices into calls of up to `limit` notices, because a destination may limit its calls."""
    call: list[_Batch] = []
    size = 0
    for batch in (each for each in batches if each.notices):
        if call and size + len(batch.notices) > limit:
            yield call
            call, size = [], 0
        call.append(batch)
        size += len(batch.notices)
    if call:
        yield call
