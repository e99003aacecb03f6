"""Enrolling viewers as they ask for tokens."""

import re
from collections.abc import Sequence

from tracer_service.runtime.replica.context import Context
from tracer_service.store.errors import Conflict
from tracer_service.store.event import Event
from tracer_service.store.users import roster, standings
from tracer_service.store.users.rules import Standing
from tracer_service.tracing.settings import MAX_USER_ID

_USER_ID = re.compile(rf"[^\x00-\x1f\x7f]{{1,{MAX_USER_ID}}}")


async def viewers(context: Context, event: Event, users: Sequence[str]) -> tuple[list[Standing | Exception], int]:
    """Each user's standing, or why they have none, and the event's head."""
    found, head = await standings.look_up_each(context.db, event, users)
    new = [user for user, standing in zip(users, found, strict=True) if standing is None and _USER_ID.fullmatch(user)]
    refusal = None
    if new and event.settings.enrolment == "on-token":
        refusal = await _enrol(context, event, list(dict.fromkeys(new)))
        found, head = await standings.look_up_each(context.db, event, users)
    return [
        each or refusal or standings.not_enrolled(event, user) for user, each in zip(users, found, strict=True)
    ], head


async def _enrol(context: Context, event: Event, users: list[str]) -> Conflict | None:
    """As many as there is room for."""
    try:
        await roster.enrol(context.db, event, users)
    except Conflict as refusal:
        if len(users) == 1:
            return refusal
        half = len(users) // 2
        return await _enrol(context, event, users[:half]) or await _enrol(context, event, users[half:])
    return None
