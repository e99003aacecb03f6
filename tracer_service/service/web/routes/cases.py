"""Paged lists of suspects and disconnects, the user search, and a user's history."""

from collections.abc import Collection, Iterable
from itertools import islice
from typing import Annotated, Any, Literal

from fastapi import APIRouter, Query
from pydantic import BaseModel, Field

from tracer_service.service.runtime.queries.ledger import Case, Ledger
from tracer_service.service.runtime.replica.context import Context
from tracer_service.service.store.event import Event, read_state
from tracer_service.service.store.users import deliveries, outbox, search, standings
from tracer_service.service.store.users.outbox import Notice
from tracer_service.service.store.users.rules import Status
from tracer_service.service.web.dependencies import READERS, TheContext, TheEvent, User
from tracer_service.service.web.indexes import TheLedger
from tracer_service.service.web.routes.notices import First, PageSize, Part
from tracer_service.service.web.routes.users import standing_fields
from tracer_service.service.web.schemas import NoticeReply, StandingReply

router = APIRouter(prefix="/events/{event}", tags=["users"], dependencies=READERS)
_MATCHES, _HISTORY = 20, 200


class Match(BaseModel):
    user: str
    status: Status = Field(description="The user's current status.")
    user_sequence: int = Field(description="The `sequence` of the user's latest notice, or 0.")


class CaseReply(NoticeReply, Match):
    """A suspicion or disconnect notice, with the user's current status."""

    reinstated: str | None = Field(description="When this disconnect was undone, if it was.")
    reinstatement_note: str | None
    undelivered: list[str] = Field(description="The destinations that have not confirmed this notice yet.")


class CasePage(BaseModel):
    cases: list[CaseReply]
    total: int = Field(description="The number of matching cases, on all pages.")


class Matches(BaseModel):
    users: list[Match]
    next: int | None = Field(description="The next `start`, or null if the whole roster has been searched.")


class History(StandingReply):
    notices: list[NoticeReply] = Field(description=f"The latest {_HISTORY} about this user, oldest first.")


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
    q: Part = "",
    start: First = 0,
    count: PageSize = 25,
    order: Literal["newest", "oldest"] = "newest",
    feed: Annotated[str | None, Query(description="List only the disconnects from this feed.")] = None,
) -> CasePage:
    """List every disconnect, and whether it was undone. With `order=oldest`, new disconnects do not shift the pages."""
    found = _matching(ledger.disconnects, q, feed) if q or feed else ledger.disconnects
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
    found = [_present(ledger, user) for user in dict.fromkeys(first + others)]
    return Matches.model_validate({"users": found, "next": following})


@router.get("/users/{user}/history")
async def read_history(context: TheContext, event: TheEvent, ledger: TheLedger, user: User) -> History:
    """The user's standing and notices, with the operators' notes. It computes no score."""
    standing, _ = await standings.look_up(context.db, event, user)
    notices = await outbox.notices_at(context.db, event, ledger.places.get(user, [])[-_HISTORY:])
    return History.model_validate(standing_fields(event, standing) | {"notices": notices})


def _present(ledger: Ledger, user: str) -> dict[str, Any]:
    return {"user": user, "status": ledger.status(user), "user_sequence": ledger.sequence(user)}


def _matching(cases: Collection[Case], part: str, feed: str | None = None) -> list[Case]:
    wanted = search.folded(part)
    of_feed = [case for case in cases if feed in (None, case.feed)]
    return (
        [case for case in of_feed if wanted in search.folded(f"{case.user}\n{case.feed or ''}")] if wanted else of_feed
    )


async def _page(context: Context, event: Event, ledger: Ledger, cases: Iterable[Case], total: int) -> CasePage:
    undone_at = {case.place: ledger.reinstatement(case) for case in cases}
    places = [*undone_at, *filter(None, undone_at.values())]
    notices: dict[int | None, Notice] = dict(
        zip(places, await outbox.notices_at(context.db, event, places), strict=False)
    )
    state = await read_state(context.db, event)
    owed = [name for name in context.destination_names if state.undelivered(name)]
    bookmarks = {name: (await deliveries.load(context.db, event, name)).bookmark for name in owed}
    rows = [
        notices[place]
        | _present(ledger, notices[place]["user"])
        | {"reinstated": notices.get(later, {}).get("time"), "reinstatement_note": notices.get(later, {}).get("note")}
        | {"undelivered": [name for name, bookmark in bookmarks.items() if bookmark.owes(place)]}
        for place, later in undone_at.items()
        if place in notices
    ]
    return CasePage.model_validate({"cases": rows, "total": total})
