"""Enrolling and looking up users, and their evidence."""

from typing import Annotated, Any

from fastapi import APIRouter, HTTPException, Query, Response
from fastapi.responses import JSONResponse

from tracer_service.service.runtime.pipeline import leavers
from tracer_service.service.runtime.queries import scores
from tracer_service.service.runtime.replica.pacing import in_order
from tracer_service.service.store.errors import NotFound
from tracer_service.service.store.event import Event, read_state
from tracer_service.service.store.users import outbox, roster, standings
from tracer_service.service.store.users.rules import Standing
from tracer_service.service.web.callers import Role
from tracer_service.service.web.dependencies import ADMIN, READERS, TheCaller, TheContext, TheEvent, User
from tracer_service.service.web.indexes import TheIndexes
from tracer_service.service.web.long_lists import json_list
from tracer_service.service.web.schemas import Enrolled, Enrolment, StandingList, StandingReply, UserReply
from tracer_service.tracing.schemes.base import RULED_OUT

router = APIRouter(prefix="/events/{event}", tags=["users"])


@router.post("/users", dependencies=ADMIN)
async def enrol_users(context: TheContext, event: TheEvent, body: Enrolment) -> Enrolled:
    """Permanently give each new user a row of the code. Leavers get tokens again. Repeating the request is harmless."""
    added = await roster.enrol(context.db, event, body.users, context.config.memory_limit)
    returned = await leavers.come_back(context, event, body.users)
    return Enrolled(added=added + returned, enrolled=(await read_state(context.db, event)).enrolled)


@router.get("/standings", dependencies=READERS, response_model=StandingList)
async def list_standings(context: TheContext, event: TheEvent) -> Response:
    """Everyone who is or was suspected or disconnected."""
    flagged = ((each for each in page if each.was_flagged) async for page in standings.pages(context.db, event))
    found = in_order(flagged, lambda each: each.row)
    replies = (StandingReply(**standing_fields(event, each)).model_dump_json() async for each in found)
    return await json_list("users", replies)


@router.get("/users/{user}", dependencies=READERS)
async def read_user(context: TheContext, event: TheEvent, user: User) -> UserReply:
    before, _ = await standings.look_up(context.db, event, user)
    reviews = await scores.review_user(context, event, before.row)
    # Read again, so that the status is no older than the scores.
    current, _ = await standings.look_up(context.db, event, user)
    return UserReply(
        **standing_fields(event, current),
        scores={feed: max(verdict.score, RULED_OUT) for feed, verdict in reviews.items()},
        acquitted=[feed for feed, verdict in reviews.items() if verdict.acquitted and not current.accused],
    )


@router.get("/users/{user}/evidence", dependencies=READERS, response_model=dict[str, Any])
async def export_evidence(
    context: TheContext,
    event: TheEvent,
    user: User,
    caller: TheCaller,
    indexes: TheIndexes,
    feed: str | None = None,
    sequence: Annotated[int | None, Query(ge=1, description="The `sequence` of the notice to explain.")] = None,
) -> JSONResponse:
    """Export the file that `tracer verify` checks.

    It reveals part of the code, so only admins get it while the event is open.
    """
    if caller.role is not Role.ADMIN and not (await read_state(context.db, event)).closed:
        raise HTTPException(403, "evidence is for admins until the event is closed")
    if sequence is None:
        return JSONResponse(await scores.export_evidence(context, event, user, feed))
    places = (await indexes.ledgers.of(event)).places.get(user, [])
    found = await outbox.notices_at(context.db, event, places[sequence - 1 : sequence])
    if not found:
        raise NotFound(f"user {user!r:.80} has no notice with sequence {sequence}")
    [notice] = found
    if notice.get("cause") == "sharing":
        raise NotFound(f"notice {sequence} of user {user!r:.80} is about a shared link, and has no watermark evidence")
    if not notice.get("feed"):
        raise NotFound(f"notice {sequence} of user {user!r:.80} was an operator's decision, and rests on no evidence")
    if feed not in (None, notice["feed"]):
        raise NotFound(f"notice {sequence} of user {user!r:.80} rests on feed {notice['feed']!r}")
    return JSONResponse(await scores.export_evidence(context, event, user, notice["feed"], notice))


def standing_fields(event: Event, current: Standing) -> dict[str, Any]:
    return {
        "user": current.user,
        "status": "disconnected" if current.disconnected else "active",
        "suspected": current.suspected,
        "accused": current.accused,
        "finding": current.finding,
        "sharing": current.sharing,
        "user_sequence": current.notices,
        "left": current.left,
        "row": current.row,
        "revocation_id": event.revocation_id(current.row, current.reissues),
    }
