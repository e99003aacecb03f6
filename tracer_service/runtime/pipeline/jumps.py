"""Detecting heads and segment numbers that jump further than the stream can have advanced."""

import time
from collections.abc import Sequence
from itertools import pairwise
from weakref import WeakKeyDictionary

from tracer_service.store.event import Event
from tracer_service.tracing.feed.numbering import LARGEST_GAP

# The key for the latest number, from any topic, that agreed with the event's other topics.
_ANY_TOPIC = ""


class Jumps:
    def __init__(self) -> None:
        # For each event and topic, the last segment number and when it arrived.
        self._last: WeakKeyDictionary[Event, dict[str, tuple[int, float]]] = WeakKeyDictionary()

    def find(self, event: Event, topic: str, numbers: Sequence[int], head: int) -> str | None:
        """Record one message's segment numbers, and return a warning if they jump.

        The first message of a topic is compared with the event's other topics, and with its stored head.
        """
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
                "they were accepted, so check which of the two is wrong"
            )
        for low, high in pairwise(sorted({before, *numbers})):
            if high - low > reach(when):
                start, end = (low, high) if before <= low else (high, low)
                return f"the numbers jump from {start:,} to {end:,}; they were accepted, so check their sender"
        if not others or any(abs(numbers[0] - number) <= reach(at) for number, at in others):
            last[_ANY_TOPIC] = last[topic]
        return None
