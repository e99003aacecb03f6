"""Looking up the users who ask for tokens, and enrolling new ones if the event's enrolment is "on-token"."""

import asyncio
import re
from collections.abc import Sequence
from contextlib import suppress

from tracer_service.service.runtime.replica.context import Context
from tracer_service.service.store.errors import Barred, Conflict, StoreUnavailable, Unconfirmed
from tracer_service.service.store.event import Event
from tracer_service.service.store.users import bans, roster, rules, standings
from tracer_service.service.store.users.rules import Standing
from tracer_service.service.store.users.standings import TokenState
from tracer_service.tracing.settings import MAX_USER_ID

_USER_ID = re.compile(rf"[^\x00-\x1f\x7f]{{1,{MAX_USER_ID}}}")


async def viewers(
    context: Context, event: Event, users: Sequence[str]
) -> tuple[list[Standing | Exception], TokenState]:
    """Return each user's standing, or the error that explains why they cannot have a token now."""
    db, refusal = context.db, None
    (found, token_state), in_force = await asyncio.gather(
        standings.look_up_each(db, event, users), bans.of_each(db, users)
    )
    banned = {ban.user for ban in in_force if ban}
    unknown = (user for user, standing in zip(users, found, strict=True) if standing is None)
    new = [user for user in unknown if user not in banned and _USER_ID.fullmatch(user)]
    if new and event.settings.enrolment == "on-token":
        refusal = await _enrol(context, event, list(dict.fromkeys(new)))
        found, token_state = await standings.look_up_each(db, event, users)
    # Issue no token for a row until the Redis replicas have it. A failover could lose it and give it to another user.
    if any(each and each.row >= token_state.confirmed_rows for each in found) and not db.replicas_lag:
        with suppress(Unconfirmed):
            await roster.confirm(db, event)
            found, token_state = await standings.look_up_each(db, event, users)

    def answer(user: str, standing: Standing | None) -> Standing | Exception:
        # A ban also holds for a user who is not enrolled.
        if reason := rules.REFUSALS.get(rules.state_of(standing or Standing(user, -1), user in banned)):
            return Barred(f"user {user!r:.80} is {reason}")
        if standing is None:
            return refusal or standings.not_enrolled(event, user)
        if standing.row >= token_state.confirmed_rows:
            return StoreUnavailable(f"Redis's replicas have not yet confirmed the enrolment of user {user!r:.80}")
        return standing

    return list(map(answer, users, found)), token_state


async def _enrol(context: Context, event: Event, users: list[str]) -> Exception | None:
    """Enrol as many of the users as fit, halving the list on a conflict. Return the error if any were left out."""
    try:
        await roster.enrol(context.db, event, users, context.config.memory_limit)
    except Unconfirmed as unconfirmed:
        return unconfirmed
    except Conflict as refusal:
        if len(users) == 1:
            return refusal
        half = len(users) // 2
        return await _enrol(context, event, users[:half]) or await _enrol(context, event, users[half:])
    return None
