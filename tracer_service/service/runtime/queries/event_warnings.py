"""The conditions that can be found from an event's state alone. `tracer events show` also prints them."""

from collections.abc import Iterator
from dataclasses import dataclass
from datetime import datetime

from tracer_service.service.runtime.queries.conditions import Condition
from tracer_service.service.store.changes import way_to_grow
from tracer_service.service.store.event import Event, EventState

_NEARLY_FULL = 0.9
_STALLED_SECONDS, _STALLED_SEGMENTS = 20, 3


@dataclass(frozen=True)
class EventWarning:
    condition: Condition
    fact: str
    remedy: str

    def __str__(self) -> str:
        return f"{self.fact}; {self.remedy}"


def of_event(event: Event, state: EventState) -> Iterator[EventWarning]:
    if state.is_over:
        return
    if (age := state.head_age or 0) > max(_STALLED_SECONDS, _STALLED_SEGMENTS * state.settings.segment_seconds):
        yield EventWarning(
            Condition.STALLED,
            f"the stream has had no new segment for {age:,.0f} s, since segment {state.head:,}",
            f"check the origin and the packagers or, if the match is over, run `tracer events end {event.name}`",
        )
    if state.unmarked_since:
        cause = f"the origin says: {state.unmarked_cause}" if state.unmarked_cause else "see the origin's log"
        since = datetime.fromisoformat(state.unmarked_since)
        fact = f"the stream has been unmarked since {since:%Y-%m-%d %H:%M:%S} UTC, so it traces nobody"
        yield EventWarning(
            Condition.UNMARKED, fact, f"{cause.removesuffix('.')}. All variants must be running, and in step"
        )
    elif state.unmarked_cause and state.settings.variants > 2:
        yield EventWarning(
            Condition.VARIANT_LOST,
            "the stream lacks a variant, so pirates take longer to catch",
            f"the origin says: {state.unmarked_cause.removesuffix('.')}. Restart all the variants' encoders together",
        )
    for name, used, what in (("users", state.rows, "users"), ("max_feeds", len(state.feeds), "feeds")):
        if used >= _NEARLY_FULL * (most := getattr(state.settings, name)):
            fact = f"the event has {used:,} of its {most:,} {what}"
            yield EventWarning(Condition.CAPACITY, fact, way_to_grow(event, name, most))
