"""Noticing heads and segment numbers that leap further than a stream can have moved."""

import time
from collections.abc import Sequence
from itertools import pairwise
from weakref import WeakKeyDictionary

from tracer_service.store.event import Event
from tracer_service.tracing.feed.numbering import LARGEST_GAP

_ANY_TOPIC = ""


class Jumps:
    def __init__(self) -> None:
        # By topic: the last number, and when it came.
        self._last: WeakKeyDictionary[Event, dict[str, tuple[int, float]]] = WeakKeyDictionary()

    def find(self, event: Event, topic: str, numbers: Sequence[int], head: int) -> str | None:
        """Take one message's numbers. A new topic is held against the event's other ones, or its stored head."""
        last, now = self._last.setdefault(event, {}), time.monotonic()
        before, when = last.get(topic) or last.get(_ANY_TOPIC) or (head if head >= 0 else numbers[0], now)
        last[topic] = last[_ANY_TOPIC] = numbers[-1], now
        allowed = LARGEST_GAP + (now - when) / event.settings.segment_seconds
        for low, high in pairwise(sorted({before, *numbers})):
            if high - low > allowed:
                start, end = (low, high) if before <= low else (high, low)
                return f"the numbers jump from {start:,} to {end:,}; they were taken, so check their sender"
        return None
