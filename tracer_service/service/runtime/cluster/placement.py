"""Choosing which feeds this replica traces.

A feed with recent detections needs a replica to own it; the other feeds are parked. A replica takes unowned feeds until
it has an even share, and beyond that only feeds that no other replica has taken for a while. If it has more than its
share and another replica has free memory, it releases some. It never exceeds its memory limit.

When a feed with pending detections does not fit in memory, idle feeds are stopped first, then feeds with no signal.
Equally urgent feeds take turns, so that none starves.
"""

import asyncio
import math
import time
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from enum import IntEnum
from functools import partial

from tracer_service.service.runtime.cluster.leases import Leases
from tracer_service.service.runtime.pipeline.worker import Worker, park_seconds, size_needed
from tracer_service.service.runtime.replica import wakeups
from tracer_service.service.runtime.replica.context import Context
from tracer_service.service.runtime.replica.inventory import InventoryItem
from tracer_service.service.runtime.replica.memory import Memory
from tracer_service.service.runtime.replica.scoring import Work
from tracer_service.service.store.event import Feed
from tracer_service.service.store.feeds.status import FeedStatus
from tracer_service.service.store.replicas.leases import Replica

# After this long without an owner, a feed is taken even by a replica that already has its share.
_ORPHAN_SECONDS = 1.5
# The most feeds to release in one round. It is limited because the next owner must rebuild each feed's state.
_RELEASED_PER_ROUND = 16
# A feed this small may use memory that is reserved for more urgent feeds, because it is too small to delay them.
_SMALL_FEED_BYTES = 1 << 20
# A feed counts as idle after this many segment durations without a detection.
_IDLE_SEGMENTS = 1.5
_TURN_SECONDS = 60.0


class Urgency(IntEnum):
    IDLE = 0
    NO_SIGNAL = 1
    LIVE = 2


@dataclass
class Placed:
    worker: Worker
    task: asyncio.Task[None]
    since: float = field(default_factory=time.monotonic)

    @property
    def idle_seconds(self) -> float:
        return time.monotonic() - self.worker.idle_since if self.worker.idle_since else 0.0

    @property
    def urgency(self) -> Urgency:
        if self.idle_seconds > _IDLE_SEGMENTS * self.worker.feed.event.settings.segment_seconds:
            return Urgency.IDLE
        return Urgency.NO_SIGNAL if self.worker.work is Work.DOUBTFUL else Urgency.LIVE


def urgency(status: FeedStatus) -> Urgency:
    if not status.unfinished:
        return Urgency.IDLE
    return (
        Urgency.NO_SIGNAL if status.has_no_signal and (status.summary.size or 0) > _SMALL_FEED_BYTES else Urgency.LIVE
    )


def _make_room(memory: Memory, placed: Iterable[Placed], status: FeedStatus, lacking: int) -> bool:
    """Stop enough workers to free `lacking` bytes. If that is impossible, stop none and return False."""
    own, now, stoppable = urgency(status), time.monotonic(), list[Placed]()
    for each in placed:
        had_its_turn = each.worker.work is not Work.LIGHT and now - each.since > _TURN_SECONDS
        if each.worker.stopping:
            lacking -= memory.held_by(each.worker)
        elif each.urgency < own or (each.urgency == own and had_its_turn):
            stoppable.append(each)
    if sum(memory.held_by(each.worker) for each in stoppable) < lacking:
        return False
    for each in sorted(stoppable, key=lambda each: (each.urgency, -memory.held_by(each.worker), each.since)):
        if lacking > 0:
            each.worker.stop()
            lacking -= memory.held_by(each.worker)
    return True


class Placement:
    def __init__(self, context: Context, leases: Leases) -> None:
        self._context, self._leases = context, leases
        self._placed: dict[str, Placed] = {}
        self._unowned_since: dict[str, float] = {}
        context.metrics.owned.set_function(lambda: len(self._placed))

    def __len__(self) -> int:
        return len(self._placed)

    async def adjust(self, items: Sequence[InventoryItem], others: Sequence[Replica]) -> None:
        context, live = self._context, {feed.keys.lease: (feed, s) for item in items for feed, s in item.live_feeds}
        existing = {item.event.uid for item in items}
        for lease in self._placed.keys() - live.keys():
            if (placed := self._placed.get(lease)) and placed.worker.feed.event.uid in existing:
                placed.worker.stop()
            else:
                await self._leases.drop(lease)
        active = {lease: pair for lease, pair in live.items() if lease in self._placed or self._is_active(*pair)}
        share, now = math.ceil(len(active) / (1 + len(others))), time.monotonic()
        self._unowned_since = {
            lease: self._unowned_since.get(lease, now)
            for lease, (_, status) in active.items()
            if lease not in self._leases and status.owner in (None, context.replica)
        }
        waiting = sorted(self._unowned_since.items(), key=lambda pair: (-urgency(active[pair[0]][1]), pair[1]))
        await self._take([(*active[lease], now - since > _ORPHAN_SECONDS) for lease, since in waiting], share)
        for lease, placed in self._placed.items():
            if lease in live and live[lease][1].backlog and placed.idle_seconds > _ORPHAN_SECONDS:
                context.wakeups.wake(wakeups.detections(placed.worker.feed))
        self._release_surplus(share, others)

    async def stop(self, seconds: float) -> None:
        """Stop all workers, and wait up to `seconds` for them to save their scores."""
        for placed in self._placed.values():
            placed.worker.stop()
        if self._placed:
            await asyncio.wait([placed.task for placed in self._placed.values()], timeout=seconds)

    def _is_active(self, feed: Feed, status: FeedStatus) -> bool:
        return status.unfinished or time.time() - (status.last_detection or 0) < park_seconds(self._context, feed) / 2

    async def _take(self, waiting: list[tuple[Feed, FeedStatus, bool]], share: int) -> None:
        """Start workers for the waiting feeds that fit in memory.

        `waiting` is sorted most urgent first. Its flag is true if the feed has waited so long that `share` is ignored.
        """
        memory, workers = self._context.memory, dict[str, Worker]()
        # Memory that is being freed for more urgent feeds is reserved, so that less urgent ones do not take it.
        reserved, too_large = 0, math.inf
        for feed, status, orphaned in waiting:
            if not orphaned and len(self._placed) + len(workers) >= share:
                continue
            size = size_needed(feed, status)
            if size <= memory.free - reserved or size <= min(memory.free, _SMALL_FEED_BYTES):
                workers[feed.keys.lease] = Worker(self._context, feed)
                memory.hold(workers[feed.keys.lease], size)
            elif status.unfinished:
                # If no room can be made for one feed, skip the search for later feeds that are at least as large.
                if size < too_large and _make_room(
                    memory, self._placed.values(), status, size + reserved - memory.free
                ):
                    reserved += size
                else:
                    too_large = min(too_large, size)
        tasks: dict[str, asyncio.Task[None]] = {}
        try:
            tasks = await self._leases.take({lease: worker.run for lease, worker in workers.items()})
        finally:
            for lease, worker in workers.items():
                if lease in tasks:
                    self._placed[lease] = Placed(worker, tasks[lease])
                    tasks[lease].add_done_callback(partial(self._forget, lease))
                else:
                    memory.release(worker)

    def _forget(self, lease: str, task: asyncio.Task[None]) -> None:
        worker = self._placed.pop(lease).worker
        self._context.memory.release(worker)
        # Have the feed checked again: a detection may have arrived while the worker was stopping.
        self._context.wakeups.announce(wakeups.unowned(worker.feed))

    def _release_surplus(self, share: int, others: Sequence[Replica]) -> None:
        staying = [placed.worker for placed in self._placed.values() if not placed.worker.stopping]
        if len(staying) > share:
            smallest = sorted(staying, key=self._context.memory.held_by)[
                : min(len(staying) - share, _RELEASED_PER_ROUND)
            ]
            size = max(self._context.memory.held_by(smallest[-1]), 1)
            wanted = sum(max(min(share - other.feeds, other.free_bytes // size), 0) for other in others)
            for worker in smallest[: max(wanted - (len(self._placed) - len(staying)), 0)]:
                worker.stop()
