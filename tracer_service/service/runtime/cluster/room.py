"""Choosing which workers to stop when a feed with pending detections does not fit in memory.

Idle feeds are stopped first, then feeds with no signal. Equally urgent feeds take turns, so that none starves.
"""

import asyncio
import time
from collections.abc import Iterable
from dataclasses import dataclass, field
from enum import IntEnum

from tracer_service.service.runtime.pipeline.worker import Worker
from tracer_service.service.runtime.replica.memory import Memory
from tracer_service.service.runtime.replica.scoring import Work
from tracer_service.service.store.feeds.status import FeedStatus

# A feed this small may use memory that is reserved for more urgent feeds, because it is too small to delay them.
SMALL_FEED_BYTES = 1 << 20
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
    return Urgency.NO_SIGNAL if status.has_no_signal and (status.summary.size or 0) > SMALL_FEED_BYTES else Urgency.LIVE


def make(memory: Memory, placed: Iterable[Placed], status: FeedStatus, lacking: int) -> bool:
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
