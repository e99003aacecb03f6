"""What an operator should know about an open event before it costs a viewer or a detection."""

from collections.abc import Iterator

from tracer_service.store.changes import way_to_grow
from tracer_service.store.event import Event, EventState

_NEARLY_FULL = 0.9


def warnings_for(event: Event, state: EventState) -> Iterator[str]:
    if state.unmarked_since:
        yield f"the stream has been unmarked since {state.unmarked_since}, so it traces nobody; see the origin's log"
    for name, used, what in (("users", state.rows, "users"), ("max_feeds", len(state.feeds), "feeds")):
        if used >= _NEARLY_FULL * (most := getattr(state.settings, name)):
            yield f"the event has {used:,} of its {most:,} {what}; {way_to_grow(event, name, most)}"
