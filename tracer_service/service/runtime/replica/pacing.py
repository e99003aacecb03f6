"""Doing long work on the event loop in short turns, so that it never delays a revocation."""

import asyncio
import heapq
import time
from collections.abc import AsyncIterable, AsyncIterator, Callable, Iterable
from typing import Any, TypeVar

Item = TypeVar("Item")
_TURN_SECONDS = 0.005


async def paced(items: Iterable[Item]) -> AsyncIterator[Item]:
    """Yield the items, and let other tasks run every few milliseconds."""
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
