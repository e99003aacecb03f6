"""Changing an event's settings.

A change is logged as an action, so each feed applies it at a fixed point in its log.
"""

import json
from collections.abc import Mapping
from dataclasses import astuple, replace
from typing import Any

from tracer_service.service.store.connection.database import Database
from tracer_service.service.store.errors import Conflict
from tracer_service.service.store.event import Event, EventState, now, read_state
from tracer_service.tracing.feed.log import Action
from tracer_service.tracing.settings import CHANGEABLE, EventSettings

_CHANGE = """
if redis.call('EXISTS', KEYS[1]) == 0 then return -1 end
if redis.call('HEXISTS', KEYS[1], 'closed') ~= tonumber(ARGV[1]) then return 0 end
if #cjson.decode(redis.call('HGET', KEYS[1], 'changes') or '[]') ~= tonumber(ARGV[2]) then return 0 end
redis.call('HSET', KEYS[1], 'changes', ARGV[3], 'max_feeds', ARGV[4])
redis.call('RPUSH', KEYS[2], ARGV[5])
return 1
"""


async def change(db: Database, event: Event, wanted: Mapping[str, Any], expected: Mapping[str, Any]) -> dict[str, Any]:
    """Apply `wanted`, and return the settings that changed. Refuses unless `expected` matches the current ones."""
    while True:
        state = await read_state(db, event, durably=True)
        _check_expected(event, state, expected)
        after, changed = checked(event, state, wanted)
        if not changed:
            return changed
        outcome = await db.run_durably(
            _CHANGE,
            [event.keys.state, event.keys.actions],
            int(bool(state.closed)),
            len(state.changes),
            json.dumps([*state.changes, {"time": now(), "settings": changed}]),
            after.max_feeds,
            json.dumps(astuple(Action("change", settings=changed))),
        )
        if outcome < 0:
            raise event.gone()
        if outcome:
            return changed


def checked(event: Event, state: EventState, wanted: Mapping[str, Any]) -> tuple[EventSettings, dict[str, Any]]:
    """Validate a change. Returns all the settings after it, and the ones that it changes."""
    before = replace(state.settings, revision=state.settings.revision_in_force)
    after = replace(before, **wanted)
    changed = {name: getattr(after, name) for name in wanted if getattr(after, name) != getattr(before, name)}
    for name, value in changed.items():
        if reason := _obstacle(event, state, name, value):
            raise Conflict(f"{name} of event {event.name} cannot change: {reason}")
    return after, changed


def cannot_grow(event: Event, name: str) -> str | None:
    """The reason why `users` or `max_feeds` cannot be raised, or None if it can."""
    if not event.scheme.grows:
        return "only revision 2 of universal reserves part of epsilon for growth; create a larger event"
    if name == "users" and event.settings.own_code:
        return "the supplied code has no more rows; create an event from a larger one"
    return None


def way_to_grow(event: Event, name: str, present: int) -> str:
    command = f"tracer events set {event.name} --{name.replace('_', '-')} {2 * present}"
    return cannot_grow(event, name) or f"raise it with `{command}`"


def _check_expected(event: Event, state: EventState, expected: Mapping[str, Any]) -> None:
    present = state.settings.as_dict() | {"revision": state.settings.revision_in_force}
    for name, value in expected.items():
        if (found := present.get(name)) != value:
            raise Conflict(
                f"{name} of event {event.name} is {found}, not {value!s:.40} as expected, so nothing was changed"
            )


def _obstacle(event: Event, state: EventState, name: str, value: Any) -> str | None:
    if name not in CHANGEABLE:
        return f"it is fixed at creation, as part of the commitment. These can change: {', '.join(CHANGEABLE)}"
    if state.closed and name != "retention_hours":
        return "the event is closed"
    if name not in ("users", "max_feeds"):
        return None
    if value < (present := getattr(state.settings, name)):
        return f"it is {present:,}, and can only go up"
    return cannot_grow(event, name)
