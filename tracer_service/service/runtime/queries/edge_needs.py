"""The conditions that concern edges."""

from collections.abc import Iterator, Mapping

from tracer_service.service.runtime.queries.conditions import Condition, Need, counted
from tracer_service.service.store.event import Event, EventState, seconds_of
from tracer_service.service.store.replicas.edges import Edge

_NAMED = 5
_PLACE = {"view": "stream"}


def of_service(edges: Mapping[str, Edge]) -> Iterator[Need]:
    if wrong := [name for name, edge in edges.items() if edge.state == "wrong-keys"]:
        text = f"{counted(len(wrong), 'edge refuses', 'edges refuse')} every new token: {_listed(wrong)}."
        advice = "Restart each with the service's TRACER_TOKEN_KEY_ID and token keys, or add those with --other-keys."
        yield Need(Condition.EDGE_KEYS, text, advice, subjects=[{"edge": name} for name in wrong])
    if down := [name for name, edge in edges.items() if edge.state == "down"]:
        text = f"{counted(len(down), 'edge has', 'edges have')} stopped reporting: {_listed(down)}."
        advice = (
            "Check the machine and its route to the service. If it is gone for good, run `tracer edges forget NAME`."
        )
        yield Need(Condition.EDGE_DOWN, text, advice, subjects=[{"edge": name} for name in down])


def of_event(event: Event, state: EventState, edges: Mapping[str, Edge]) -> Iterator[Need]:
    created = seconds_of(event.created)
    serving = {name: edge for name, edge in edges.items() if event.name in edge.events and edge.reported > created}
    if stale := [name for name, edge in serving.items() if edge.is_running and edge.events[event.name]["stale"]]:
        text = f"{counted(len(stale), 'edge has', 'edges have')} a stale revocation list: {_listed(stale)}."
        advice = "Disconnected users can still watch there. The edge's log says why it cannot refresh the list."
        yield Need(Condition.EDGE_STALE, text, advice, _PLACE, [{"edge": name} for name in stale])
    is_over = state.closed or (state.head >= 0 and state.head_moved is None)
    if serving and not is_over and not any(edge.is_running for edge in edges.values()):
        last = max(serving, key=lambda name: serving[name].reported)
        advice = f"Start an edge or, if the match is over, run `tracer events close {event.name}`."
        yield Need(Condition.NO_EDGE, f"No edge is running, so nobody can watch. The last was {last}.", advice, _PLACE)


def _listed(names: list[str]) -> str:
    named = ", ".join(names[:_NAMED])
    return f"{named} and {len(names) - _NAMED:,} more" if len(names) > _NAMED else named
