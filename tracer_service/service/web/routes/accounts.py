"""An account across all events: its history, finding it, and banning it."""

from contextlib import suppress

from fastapi import APIRouter, HTTPException, Response
from pydantic import BaseModel, Field

from tracer_service.service.runtime.pipeline import verdicts
from tracer_service.service.runtime.queries import accounts, history
from tracer_service.service.runtime.queries.history import Entry
from tracer_service.service.runtime.replica.loops import in_order
from tracer_service.service.store.errors import NotFound
from tracer_service.service.store.event import Event, read_states
from tracer_service.service.store.users import bans
from tracer_service.service.store.users.bans import Ban, BanPeriod
from tracer_service.service.store.users.rules import Status
from tracer_service.service.web.dependencies import OPERATORS, READERS, TheCaller, TheContext, User
from tracer_service.service.web.indexes import TheIndexes
from tracer_service.service.web.long_lists import json_list
from tracer_service.service.web.routes.notices import Part
from tracer_service.service.web.schemas import Body, NoticeReply, UserState
from tracer_service.tracing.settings import MAX_USER_ID

router = APIRouter(tags=["accounts"])
_MATCHES, _NOTICES = 20, 50


class InEvent(BaseModel):
    event: str
    state: UserState
    status: Status


class EventHistory(InEvent):
    created: str
    notices: list[NoticeReply] = Field(description=f"The latest {_NOTICES}, oldest first.")
    entries: list[Entry] = Field(description="What those notices say, apart from bans.")


class Account(BaseModel):
    user: str
    ban: Ban | None
    bans: list[BanPeriod] = Field(description="Every ban, including those that were lifted, oldest first.")
    events: list[EventHistory] = Field(description="The events in which the user has a history, oldest first.")


class AccountMatch(BaseModel):
    user: str
    banned: bool
    events: list[InEvent]


class AccountMatches(BaseModel):
    users: list[AccountMatch]


class NewBan(Body):
    note: str = Field(default="", max_length=500, description="The reason for the ban.")


class BanOutcome(BaseModel):
    ban: Ban
    changed: bool = Field(description="False if the account was banned already.")
    revoked_in: list[str] = Field(description="The open events in which its tokens were revoked.")


class BanList(BaseModel):
    bans: list[Ban]


_NO_NOTE = NewBan()


@router.get("/users/{user}/history", dependencies=READERS)
async def read_account(context: TheContext, indexes: TheIndexes, user: User) -> Account:
    """The user's notices in every event that has not been deleted, and any ban."""
    events = []
    for event, ledger in await indexes.all_ledgers():
        if user in ledger.places and (account := (await accounts.of_each(context.db, event, [user])).get(user)):
            notices, entries = await history.of_user(context, event, ledger, user, _NOTICES, [])
            told = {"notices": notices, "entries": [each for each in entries if each.what != "banned"]}
            events.append(_in_event(event, account) | {"created": event.created} | told)
    [ban], periods = await bans.of_each(context.db, [user]), await bans.periods(context.db, [user])
    return Account.model_validate({"user": user, "ban": ban, "bans": periods.get(user, []), "events": events})


def _in_event(event: Event, account: accounts.Account) -> dict[str, object]:
    return {"event": event.name, "state": account.state, "status": account.standing.status}


@router.get("/search", dependencies=READERS)
async def search_accounts(context: TheContext, indexes: TheIndexes, q: Part) -> AccountMatches:
    """Find users whose id contains `q`, among those who are banned or have a history in any event."""
    ledgers, found = await indexes.all_ledgers(), await bans.users_like(context.db, q, _MATCHES)
    for _, ledger in reversed(ledgers):
        found += await ledger.users_like(q, _MATCHES)
    found = list(dict.fromkeys(found))[:_MATCHES]
    known = [
        (event, await accounts.of_each(context.db, event, (user for user in found if user in ledger.places)))
        for event, ledger in ledgers
    ]
    matches = [
        {
            "user": user,
            "banned": bool(ban),
            "events": [_in_event(event, each[user]) for event, each in known if user in each],
        }
        for user, ban in zip(found, await bans.of_each(context.db, found), strict=True)
    ]
    return AccountMatches.model_validate({"users": matches})


@router.get("/bans", dependencies=READERS, response_model=BanList)
async def list_bans(context: TheContext) -> Response:
    """Every ban, oldest first."""
    return await json_list("bans", in_order(bans.encoded_pages(context.db), bans.time_of))


@router.put("/bans/{user}", dependencies=OPERATORS)
async def ban_account(context: TheContext, caller: TheCaller, user: User, body: NewBan = _NO_NOTE) -> BanOutcome:
    """Revoke the account's current tokens, and refuse it new ones in every event, including future events."""
    if len(user) > MAX_USER_ID:
        raise HTTPException(422, f"a user's id has at most {MAX_USER_ID} characters")
    ban, is_new = await bans.add(context.db, user, caller.name, body.note)
    revoke = ban.revoking()
    events, revoked_in = await context.catalogue.all(), []
    # Revoke even if the ban already existed, so that repeating a request that failed halfway completes it.
    for event, state in zip(events, await read_states(context.db, events), strict=True):
        if not state.closed:
            with suppress(NotFound):
                await verdicts.apply(context, event, user, revoke)
                revoked_in.append(event.name)
    return BanOutcome(ban=ban, changed=is_new, revoked_in=revoked_in)


@router.delete("/bans/{user}", dependencies=OPERATORS, status_code=204)
async def lift_ban(context: TheContext, caller: TheCaller, user: User) -> None:
    """Let the account get tokens again, except in events in which it is disconnected."""
    if not await bans.lift(context.db, user, caller.name):
        raise NotFound(f"user {user!r:.80} is not banned, so nothing was changed")
