"""Marking users as leavers (no longer subscribers), and undoing that when they are enrolled again."""

import asyncio
from collections.abc import Sequence

from tracer_service.service.runtime.pipeline import verdicts
from tracer_service.service.runtime.replica.context import Context
from tracer_service.service.store.event import Event
from tracer_service.service.store.users import rules, standings
from tracer_service.service.store.users.rules import Rule

_LOOKED_UP_AT_ONCE, _CHANGED_AT_ONCE = 2000, 25
# A flag in the event's state. Most events have no leavers, and it saves them a look-up at every enrolment.
_HAS_LEAVERS = "has_leavers"
_NOTE_LEAVERS = "if redis.call('EXISTS', KEYS[1]) == 1 then redis.call('HSET', KEYS[1], ARGV[1], 1) end"


async def leave(context: Context, event: Event, users: Sequence[str], by: str) -> int:
    """Mark users as leavers. Return how many were enrolled and had not already left."""
    await context.db.run_durably(_NOTE_LEAVERS, [event.keys.state], _HAS_LEAVERS)
    return await _apply(context, event, users, rules.made_by(rules.leave, by))


async def come_back(context: Context, event: Event, users: Sequence[str]) -> int:
    """Make any leavers among these users subscribers again, and return how many there were."""
    has_leavers = await context.db.call_batched("HEXISTS", event.keys.state, _HAS_LEAVERS)
    return await _apply(context, event, users, rules.come_back) if has_leavers else 0


async def _apply(context: Context, event: Event, users: Sequence[str], rule: Rule) -> int:
    due: list[str] = []
    for first in range(0, len(users), _LOOKED_UP_AT_ONCE):
        found, _ = await standings.look_up_each(context.db, event, users[first : first + _LOOKED_UP_AT_ONCE])
        due += (each.user for each in found if each and rule(each))
    changed = 0
    for first in range(0, len(due), _CHANGED_AT_ONCE):
        changes = (verdicts.apply(context, event, user, rule) for user in due[first : first + _CHANGED_AT_ONCE])
        changed += sum(was_changed for _, was_changed in await asyncio.gather(*changes))
    return changed
