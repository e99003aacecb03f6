"""Detecting heads and segment numbers that jump further than the stream can have advanced."""

import time
from collections.abc import Sequence
from dataclasses import dataclass, field
from itertools import pairwise
from typing import NamedTuple
from weakref import WeakKeyDictionary

from tracer_service.service.store.event import Event
from tracer_service.tracing.feed.numbering import LARGEST_GAP


class _Position(NamedTuple):
    segment: int
    # When the number arrived, by the monotonic clock.
    time: float


@dataclass
class _Positions:
    """The last segment numbers that one event's senders have used."""

    by_topic: dict[str, _Position] = field(default_factory=dict)
    # The latest position, from any topic, that did not jump and that agreed with the other senders.
    trusted: _Position | None = None


class Jumps:
    def __init__(self) -> None:
        self._events: WeakKeyDictionary[Event, _Positions] = WeakKeyDictionary()

    def find(self, event: Event, topic: str, numbers: Sequence[int], head: int) -> str | None:
        """Record one message's segment numbers, and return a warning if they jump.

        A message is compared with its topic's previous one. The first message of a topic is compared with the event's
        other topics, and with its stored `head`, which is negative if there is none.
        """
        positions, now, first = self._events.setdefault(event, _Positions()), time.monotonic(), numbers[0]

        def largest_step(since: _Position) -> float:
            return LARGEST_GAP + (now - since.time) / event.settings.segment_seconds

        def can_follow(earlier: _Position) -> bool:
            return abs(first - earlier.segment) <= largest_step(earlier)

        others = [positions.trusted] if positions.trusted else []
        if head >= 0:
            others.append(_Position(head, now))
        previous = positions.by_topic.get(topic)
        positions.by_topic[topic] = _Position(numbers[-1], now)

        if previous is None:
            previous = min(others, key=lambda other: abs(first - other.segment), default=_Position(first, now))
            if not can_follow(previous):
                return (
                    f"the numbers start at {first:,}, while another sender of this event is at {previous.segment:,}; "
                    "they were accepted, so check which of the two is wrong"
                )
        if jump := _jump_from(previous.segment, numbers, largest_step(previous)):
            return f"the numbers jump from {jump[0]:,} to {jump[1]:,}; they were accepted, so check their sender"
        if not others or any(map(can_follow, others)):
            positions.trusted = positions.by_topic[topic]
        return None


def _jump_from(previous: int, numbers: Sequence[int], largest_step: float) -> tuple[int, int] | None:
    """Return the two ends of the lowest gap that is too large, starting with the end nearer to `previous`.

    The numbers are sorted first, because a message may list its segments in any order.
    """
    for low, high in pairwise(sorted({previous, *numbers})):
        if high - low > largest_step:
            return (low, high) if previous <= low else (high, low)
    return None
