"""Noticing heads and segment numbers that leap further than a stream can have moved."""

import time
from collections.abc import Sequence
from itertools import pairwise
from weakref import WeakKeyDictionary

from tracer_service.store.event import Event
from tracer_service.tracing.feed.numbering import LARGEST_GAP

# The latest number of any topic that was in step with the others.
_ANY_TOPIC = ""


class Jumps:
    def __init__(self) -> None:
        # By topic: the last number, and when it came.
        self._last: WeakKeyDictionary[Event, dict[str, tuple[int, float]]] = WeakKeyDictionary()

    def find(self, event: Event, topic: str, numbers: Sequence[int], head: int) -> str | None:
        """Take one message's numbers. A new topic is compared with the event's other topics, and its stored head."""
        last, now = self._last.setdefault(event, {}), time.monotonic()
        is_new = topic not in last
        others = [each for each in (last.get(_ANY_TOPIC), (head, now) if head >= 0 else None) if each]
        before, when = last.get(topic) or min(others or [(numbers[0], now)], key=lambda each: abs(each[0] - numbers[0]))
        last[topic] = numbers[-1], now

        def reach(since: float) -> float:
            return LARGEST_GAP + (now - since) / event.settings.segment_seconds

        if is_new and abs(numbers[0] - before) > reach(when):
            return (
                f"the numbers start at {numbers[0]:,}, while another sender of this event is at {before:,}; "
                "they were taken, so check which of the two is wrong"
            )
        for low, high in pairwise(sorted({before, *numbers})):
            if high - low > reach(when):
                start, end = (low, high) if before <= low else (high, low)
                return f"the numbers jump from {start:,} to {end:,}; they were taken, so check their sender"
        if not others or any(abs(numbers[0] - number) <= reach(at) for number, at in others):
            last[_ANY_TOPIC] = last[topic]
        return None
