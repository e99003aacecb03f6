"""Keeping revoked tokens revoked when an event is deleted, and then restored from an older backup.

The backup knows nothing of later reissues, and so of later bans. Their old tokens would work again, and a disconnect
would miss their new ones.
"""

from collections.abc import Sequence
from functools import partial

from tracer_service.service.store import keys
from tracer_service.service.store.connection.database import Database
from tracer_service.service.store.event import Event, read_state
from tracer_service.service.store.users import bans, rollbacks, roster, rules, standings
from tracer_service.service.store.users.rules import Change, Standing

_NOTE = "revoked before the event was restored"


async def remember(db: Database, event: Event) -> None:
    """Before an event is deleted, save how often each row's tokens were reissued."""
    async for page in standings.pages(db, event):
        # Leave out ordinary leavers. There can be very many, and the next roster makes them leavers again.
        counts = {f"{_prefix(event)}{each.row}": each.reissues for each in page if each.reissues > each.left}
        await rollbacks.keep_highest(db, counts)


async def repeat(db: Database, event: Event) -> None:
    """Make the reissues that a restored event lacks. Call it before the event becomes visible."""
    if (await read_state(db, event)).closed:
        return
    async for page in db.hash_pages(keys.DELETED, f"{_prefix(event)}*"):
        users = await roster.owners(db, event, [int(field.rpartition(b":")[2]) for field in page])
        for user, count in zip(users, page.values(), strict=True):
            rule = partial(_reissue_up_to, count=int(count))
            while user is not None and (await standings.change(db, event, user, rule, lambda _: None))[1]:
                pass
    async for some in bans.pages(db):
        # An account that was banned before the event existed has never had a token for it.
        await _revoke(db, event, [ban for ban in some if ban.time >= event.created])


async def _revoke(db: Database, event: Event, made: Sequence[bans.Ban]) -> None:
    enrolled = (await standings.look_up_each(db, event, [ban.user for ban in made]))[0] if made else []
    for ban, standing in zip(made, enrolled, strict=True):
        if standing:
            await standings.change(db, event, ban.user, ban.revoking(), lambda _: None)


def _reissue_up_to(standing: Standing, count: int) -> Change | None:
    return rules.reissue(standing, _NOTE, cause="restore") if standing.reissues < count else None


def _prefix(event: Event) -> str:
    return f"{event.opaque_id('deleted')}:reissues:"
