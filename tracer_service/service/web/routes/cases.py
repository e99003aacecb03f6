"""Paged lists of suspects and disconnects, the user search, and a user's history."""

from collections.abc import Collection, Iterable
from itertools import islice
from typing import Annotated, Any, Literal

from fastapi import APIRouter, Query
from pydantic import BaseModel, Field

from tracer_service.service.runtime.queries import accounts, history
from tracer_service.service.runtime.queries.accounts import Account
from tracer_service.service.runtime.queries.history import Entry
from tracer_service.service.runtime.queries.ledger import Case, Ledger
from tracer_service.service.runtime.replica.context import Context
from tracer_service.service.store.event import Event
from tracer_service.service.store.users import bans, outbox, search, standings
from tracer_service.service.store.users.outbox import Notice
from tracer_service.service.store.users.rules import Status
from tracer_service.service.web.dependencies import READERS, TheContext, TheEvent, User
from tracer_service.service.web.indexes import TheFeedTable, TheLedger
from tracer_service.service.web.routes.notices import First, PageSize, Part
from tracer_service.service.web.routes.users import standing_fields
from tracer_service.service.web.schemas import NoticeReply, StandingReply, UserState

router = APIRouter(prefix="/events/{event}", tags=["users"], dependencies=READERS)
_MATCHES, _HISTORY = 20, 200


class Match(BaseModel):
    user: str
    state: UserState
    left: bool = Field(description="No longer a subscriber.")
    status: Status = Field(description="The user's current status.")
    user_sequence: int = Field(description="The `sequence` of the user's latest notice, or 0.")


class CaseReply(NoticeReply, Match):
    """A suspicion or disconnect notice, with the user's current status."""

    reinstated: str | None = Field(description="When this disconnect was undone, if it was.")
    reinstatement_note: str | None
    undelivered: list[str] = Field(description="The destinations that have not confirmed this notice yet.")
    dropped: list[str] = Field(description="The destinations that will never get it, because an operator dropped it.")


class CasePage(BaseModel):
    cases: list[CaseReply]
    total: int = Field(description="The number of matching cases, on all pages.")


class Matches(BaseModel):
    users: list[Match]
    next: int | None = Field(description="The next `start`, or null if the whole roster has been searched.")


class History(StandingReply):
    notices: list[NoticeReply] = Field(description=f"The latest {_HISTORY} about this user, oldest first.")
    entries: list[Entry] = Field(description="What those notices say, together with the user's bans, oldest first.")


@router.get("/suspects")
async def list_suspects(
    context: TheContext, event: TheEvent, ledger: TheLedger, q: Part = "", start: First = 0, count: PageSize = 25
) -> CasePage:
    """List the users who await a decision, longest wait first. `q` matches part of a user's id or a feed's name."""
    found = _matching(ledger.suspects.values(), q)
    return await _page(context, event, ledger, islice(found, start, start + count), len(found))


@router.get("/disconnects")
async def list_disconnects(
    context: TheContext,
    event: TheEvent,
    ledger: TheLedger,
    table: TheFeedTable,
    q: Part = "",
    start: First = 0,
    count: PageSize = 25,
    order: Literal["newest", "oldest"] = "newest",
    feed: Annotated[str | None, Query(description="List only the disconnects from this feed.")] = None,
    restream: Annotated[str | None, Query(description="The same, with the other feeds of its restream.")] = None,
) -> CasePage:
    """List every disconnect, and whether it was undone. With `order=oldest`, new disconnects do not shift the pages."""
    feeds = (
        {*table.restreams[restream].feeds} if restream and restream in table.restreams else {feed or restream} - {None}
    )
    found = _matching(ledger.disconnects, q, feeds) if q or feeds else ledger.disconnects
    end = max(len(found) - start, 0)
    page = found[start : start + count] if order == "oldest" else reversed(found[max(end - count, 0) : end])
    return await _page(context, event, ledger, page, len(found))


@router.get("/search")
async def search_users(context: TheContext, event: TheEvent, ledger: TheLedger, q: Part, start: First = 0) -> Matches:
    """Find users whose id contains `q`. The first page starts with an exact match, then users who have a history."""
    first: list[str] = []
    if not start:
        exact, _ = await standings.look_up_each(context.db, event, [q, q.strip()])
        first = [each.user for each in exact if each] + await ledger.users_like(q, _MATCHES)
    others, following = await search.users_like(context.db, event, q, start, _MATCHES)
    found = list(map(_present, (await accounts.of_each(context.db, event, first + others)).values()))
    return Matches.model_validate({"users": found, "next": following})


@router.get("/users/{user}/history")
async def read_history(context: TheContext, event: TheEvent, ledger: TheLedger, user: User) -> History:
    """The user's standing and notices, with the operators' notes. It computes no score."""
    standing, _ = await standings.look_up(context.db, event, user)
    banned = (await bans.periods(context.db, [user])).get(user, [])
    notices, entries = await history.of_user(context, event, ledger, user, _HISTORY, banned)
    fields = standing_fields(event, await accounts.with_ban(context.db, standing))
    return History.model_validate(fields | {"notices": notices, "entries": entries})


def _present(account: Account) -> dict[str, Any]:
    standing = account.standing
    decided = {"status": standing.status, "user_sequence": standing.notices}
    return {"user": standing.user, "state": account.state, "left": standing.left} | decided


def _matching(cases: Collection[Case], part: str, feeds: Collection[str | None] = ()) -> list[Case]:
    wanted = search.folded(part)
    of_feed = [case for case in cases if not feeds or case.feed in feeds]
    return (
        [case for case in of_feed if wanted in search.folded(f"{case.user}\n{case.feed or ''}")] if wanted else of_feed
    )


async def _page(context: Context, event: Event, ledger: Ledger, cases: Iterable[Case], total: int) -> CasePage:
    undone_at = {case.place: ledger.reinstatement(case) for case in cases}
    places = [*undone_at, *filter(None, undone_at.values())]
    notices: dict[int | None, Notice] = dict(
        zip(places, await outbox.notices_at(context.db, event, places), strict=False)
    )
    listed = {place: notices[place] for place in undone_at if place in notices}
    users = await accounts.of_each(context.db, event, (notice["user"] for notice in listed.values()))
    delivery = await history.delivery_of(context, event, listed)
    rows = [
        notices[place]
        | _present(users[notices[place]["user"]])
        | {"reinstated": notices.get(later, {}).get("time"), "reinstatement_note": notices.get(later, {}).get("note")}
        | vars(delivery[place])
        for place, later in undone_at.items()
        if place in listed and listed[place]["user"] in users
    ]
    return CasePage.model_validate({"cases": rows, "total": total})
