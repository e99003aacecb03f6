"""Which feeds this replica traces.

A replica takes unowned feeds up to an even share of them, and beyond that those which nobody else has
taken for a while. It hands one back each round while it has more than its share and another replica has
room. It never takes on more than its memory limit.
"""

import asyncio
import math
import time
from collections.abc import Sequence
from dataclasses import dataclass

from tracer_service.runtime.cluster.leases import Leases
from tracer_service.runtime.pipeline.worker import Worker
from tracer_service.runtime.replica import wakeups
from tracer_service.runtime.replica.context import Context
from tracer_service.runtime.replica.inventory import InventoryItem
from tracer_service.store.event import Feed
from tracer_service.store.replicas.leases import Replica

_ORPHAN_SECONDS = 1.5


@dataclass
class _Placed:
    worker: Worker
    task: asyncio.Task[None]
    size: int
    leaving: bool = False


class Placement:
    def __init__(self, context: Context, leases: Leases) -> None:
        self._context, self._leases = context, leases
        self._placed: dict[str, _Placed] = {}
        self._unowned_since: dict[str, float] = {}
        context.metrics.owned.set_function(lambda: len(self._placed))

    def __len__(self) -> int:
        return len(self._placed)

    async def adjust(self, items: Sequence[InventoryItem], others: Sequence[Replica]) -> None:
        live = {feed.keys.lease: (feed, status) for item in items for feed, status in item.live_feeds}
        for lease in self._placed.keys() - live.keys():
            await self._leases.drop(lease)
        share, now = math.ceil(len(live) / (1 + len(others))), time.monotonic()
        self._unowned_since = {
            lease: self._unowned_since.get(lease, now)
            for lease, (_, status) in live.items()
            if lease not in self._leases and status.owner in (None, self._context.replica)
        }
        for lease, since in self._unowned_since.items():
            if len(self._placed) < share or now - since > _ORPHAN_SECONDS:
                await self._take(live[lease][0])
        for feed, status in live.values():
            if status.backlog:
                self._context.wakeups.wake(wakeups.detections(feed))
        self._shed(share, others)

    async def stop(self, seconds: float) -> None:
        """Give every worker a while to save its scores."""
        for placed in self._placed.values():
            placed.worker.stop()
        if self._placed:
            await asyncio.wait([placed.task for placed in self._placed.values()], timeout=seconds)

    async def _take(self, feed: Feed) -> None:
        context, lease, size = self._context, feed.keys.lease, feed.event.scheme.screen_bytes()
        worker = Worker(context, feed)
        if size <= context.free_bytes and (task := await self._leases.take(lease, worker.run)):
            context.free_bytes -= size
            self._placed[lease] = _Placed(worker, task, size)
            task.add_done_callback(lambda _: self._forget(lease))

    def _forget(self, lease: str) -> None:
        placed = self._placed.pop(lease)
        self._context.free_bytes += placed.size
        if placed.leaving:
            self._context.wakeups.announce(wakeups.NEW_FEED)

    def _shed(self, share: int, others: Sequence[Replica]) -> None:
        staying = [placed for placed in self._placed.values() if not placed.leaving]
        if len(staying) > share:
            smallest = min(staying, key=lambda placed: placed.size)
            if any(other.feeds < share and other.free_bytes >= smallest.size for other in others):
                smallest.leaving = True
                smallest.worker.stop()
