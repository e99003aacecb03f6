"""Helpers for long-running tasks: waiting, retrying, cancelling, and taking turns on the event loop."""

import asyncio
import heapq
import time
from collections.abc import AsyncIterable, AsyncIterator, Awaitable, Callable, Iterable, Iterator
from contextlib import suppress
from typing import Any, NoReturn, TypeVar

import stamina

from tracer_service.protocol.bus.connection import BrokerUnavailable
from tracer_service.service.notices.destination import DeliveryFailed
from tracer_service.service.store.errors import Damaged, Fenced, StoreRefused, StoreUnavailable
from tracer_service.system.log import Log
from tracer_service.system.troubles import Troubles

Result = TypeVar("Result")
log = Log(__name__)

_EXPECTED = (StoreUnavailable, StoreRefused, Damaged, BrokerUnavailable, DeliveryFailed)
_HEALTHY_AFTER = 10.0
_REPEAT_SECONDS = 60.0
Item = TypeVar("Item")
_TURN_SECONDS = 0.005


async def woken(wakeup: asyncio.Event, seconds: float) -> bool:
    """Wait for `wakeup` and clear it; False if the time ran out first."""
    with suppress(TimeoutError):
        async with asyncio.timeout(seconds):
            await wakeup.wait()
    was_set = wakeup.is_set()
    wakeup.clear()
    return was_set


async def until_stored(write: Callable[[], Awaitable[Result]]) -> Result:
    """Repeat a call until Redis is available and the call succeeds."""
    # Try once without the retry machinery, which costs as much as the call and is rarely needed.
    with suppress(StoreUnavailable):
        return await write()
    async for attempt in stamina.retry_context(
        on=StoreUnavailable,
        attempts=None,
        timeout=float("inf"),
        wait_initial=0.05,
        wait_max=0.5,
        wait_jitter=0.05,
    ):
        with attempt:
            result = await write()
    return result


async def forever(name: str, step: Callable[[], Awaitable[object]], longest_pause: float = 1.0) -> NoReturn:
    """Call `step` repeatedly, backing off while it fails. A lasting error is logged once a minute.

    The only error that ends the loop is Fenced, which means that the task has lost its lease.
    """
    pauses, cause, troubles = _pauses(longest_pause), None, Troubles(log, time.monotonic, _REPEAT_SECONDS)
    while True:
        began = time.monotonic()
        try:
            await step()
        except Fenced:
            raise
        except Exception as error:
            if time.monotonic() - began > _HEALTHY_AFTER + longest_pause:
                pauses = _pauses(longest_pause)
            cause, is_bug = str(error), not isinstance(error, _EXPECTED)
            troubles.warn("task failed; retrying", cause, exc_info=is_bug, task=name, cause=cause)
            await asyncio.sleep(next(pauses))
        else:
            if cause is not None:
                troubles.end(cause)
                log.info("task recovered", task=name)
                pauses, cause = _pauses(longest_pause), None


def _pauses(longest: float) -> Iterator[float]:
    pause = 0.1
    while True:
        yield min(pause, longest)
        pause = min(2 * pause, longest)


async def cancel(task: asyncio.Task[Result]) -> None:
    """Cancel a task repeatedly until it ends. Before Python 3.12, a library's wait_for can swallow a cancellation."""
    while not task.done():
        task.cancel()
        await asyncio.wait([task], timeout=0.2)


async def paced(items: Iterable[Item]) -> AsyncIterator[Item]:
    """Yield the items, and let other tasks run every few milliseconds, so that no revocation has to wait."""
    began = time.monotonic()
    for item in items:
        yield item
        if time.monotonic() - began > _TURN_SECONDS:
            await asyncio.sleep(0)
            began = time.monotonic()


async def in_order(pages: AsyncIterable[Iterable[Item]], key: Callable[[Item], Any]) -> AsyncIterator[Item]:
    """Yield the items of all pages, sorted. One `sorted` call could not be interrupted."""
    async for item in paced(heapq.merge(*[sorted(page, key=key) async for page in pages], key=key)):
        yield item
