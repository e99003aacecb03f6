"""Enrolling and looking up users, their evidence, and what an operator can do to them."""

from functools import partial
from typing import Any

from fastapi import APIRouter, HTTPException, Request
from fastapi.responses import JSONResponse
from pydantic import BaseModel, Field

from tracer_service.runtime.pipeline import pardons, verdicts
from tracer_service.runtime.queries import scores
from tracer_service.runtime.replica.context import Context
from tracer_service.store.errors import Conflict, NotFound
from tracer_service.store.event import Event, read_state
from tracer_service.store.users import roster, rules, standings
from tracer_service.store.users.rules import Change, Standing
from tracer_service.tracing.schemes.base import RULED_OUT
from tracer_service.web.dependencies import ADMIN, READERS, TheContext, TheEvent, User
from tracer_service.web.gate import Role
from tracer_service.web.schemas import Enrolled, Enrolment, Note, StandingList, StandingReply, UserId, UserReply

router = APIRouter(prefix="/events/{event}", tags=["users"])
_NO_NOTE = Note(note="")


class Confirmations(Note):
    users: list[UserId] = Field(max_length=1000, fail_fast=True)


class Confirmed(BaseModel):
    confirmed: list[str]
    refused: dict[str, str] = Field(description="The cause, by user.")


@router.post("/users", dependencies=ADMIN)
async def enrol_users(context: TheContext, event: TheEvent, body: Enrolment) -> Enrolled:
    """Give each new user a row of the code, for good. Repeating it is harmless."""
    added = await roster.enrol(context.db, event, body.users)
    return Enrolled(added=added, enrolled=(await read_state(context.db, event)).enrolled)


@router.get("/standings", dependencies=READERS)
async def list_standings(context: TheContext, event: TheEvent) -> StandingList:
    """Everyone who is or was suspected or disconnected."""
    found = sorted(await standings.everyone(context.db, event), key=lambda each: each.row)
    return StandingList(users=[StandingReply(**standing_fields(event, each)) for each in found])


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
    context: TheContext, event: TheEvent, user: User, request: Request, feed: str | None = None
) -> JSONResponse:
    """The file that `tracer verify` checks. It holds part of the code, so it is for admins until closing."""
    if request.scope["role"] is not Role.ADMIN and not (await read_state(context.db, event)).closed:
        raise HTTPException(403, "evidence is for admins until the event is closed")
    return JSONResponse(await scores.export_evidence(context, event, user, feed))


@router.post("/users/{user}/disconnect", dependencies=ADMIN)
async def disconnect_user(context: TheContext, event: TheEvent, user: User, body: Note = _NO_NOTE) -> StandingReply:
    """Disconnect by hand, with or without evidence."""
    rule = partial(rules.disconnect, note=body.note)
    return StandingReply(**standing_fields(event, await verdicts.apply(context, event, user, rule)))


@router.post("/users/{user}/confirm", dependencies=ADMIN)
async def confirm_suspect(context: TheContext, event: TheEvent, user: User, body: Note = _NO_NOTE) -> StandingReply:
    """Disconnect a user whom observe mode has reported, and nobody else."""
    return StandingReply(**standing_fields(event, await _confirm(context, event, user, body.note)))


@router.post("/confirmations", dependencies=ADMIN)
async def confirm_suspects(context: TheContext, event: TheEvent, body: Confirmations) -> Confirmed:
    """Confirm many. One who is not a suspect is left as they are, and named in the reply."""
    reply = Confirmed(confirmed=[], refused={})
    for user in dict.fromkeys(body.users):
        try:
            await _confirm(context, event, user, body.note)
            reply.confirmed.append(user)
        except (Conflict, NotFound) as error:
            reply.refused[user] = str(error)
    return reply


async def _confirm(context: Context, event: Event, user: str, note: str) -> Standing:
    def rule(current: Standing) -> Change | None:
        if not current.accused:
            raise Conflict(f"user {user!r:.80} is not a suspect")
        return rules.disconnect(current, note)

    return await verdicts.apply(context, event, user, rule)


@router.post("/users/{user}/reinstate", dependencies=ADMIN)
async def reinstate_user(context: TheContext, event: TheEvent, user: User, body: Note = _NO_NOTE) -> StandingReply:
    """Restore service, or dismiss a suspect. For an accused user, only later segments count from now on."""
    return StandingReply(**standing_fields(event, await pardons.reinstate(context, event, user, body.note)))


def standing_fields(event: Event, current: Standing) -> dict[str, Any]:
    return {
        "user": current.user,
        "status": "disconnected" if current.disconnected else "active",
        "suspected": current.suspected,
        "finding": current.finding,
        "row": current.row,
        "revocation_id": event.revocation_id(current.row),
    }
