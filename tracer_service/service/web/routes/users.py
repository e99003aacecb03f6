"""Enrolling and looking up users, and their evidence."""

import re
import time
from collections.abc import AsyncIterator
from typing import Annotated, Any, Literal

from fastapi import APIRouter, HTTPException, Query, Response
from fastapi.responses import JSONResponse
from pydantic import Field

from tracer_service.protocol.tokens import Holder, holder_in
from tracer_service.service.runtime.pipeline import verdicts
from tracer_service.service.runtime.queries import accounts, scores
from tracer_service.service.runtime.queries.accounts import Account
from tracer_service.service.runtime.queries.owners import owner
from tracer_service.service.runtime.replica.loops import in_order
from tracer_service.service.store.errors import NotFound
from tracer_service.service.store.event import Event, read_state
from tracer_service.service.store.users import outbox, roster, standings
from tracer_service.service.web.callers import Role
from tracer_service.service.web.dependencies import ADMIN, READERS, TheCaller, TheContext, TheEvent, User
from tracer_service.service.web.indexes import TheIndexes
from tracer_service.service.web.long_lists import json_list
from tracer_service.service.web.schemas import Body, Enrolled, Enrolment, StandingList, StandingReply, UserReply
from tracer_service.tracing.schemes.base import RULED_OUT

router = APIRouter(prefix="/events/{event}", tags=["users"])


@router.post("/users", dependencies=ADMIN)
async def enrol_users(context: TheContext, event: TheEvent, body: Enrolment) -> Enrolled:
    """Permanently give each new user a row of the code. Leavers get tokens again. Repeating the request is harmless."""
    added = await roster.enrol(context.db, event, body.users, context.config.memory_limit)
    returned = await verdicts.come_back(context, event, body.users)
    return Enrolled(added=added + returned, enrolled=(await read_state(context.db, event)).enrolled)


@router.get("/standings", dependencies=READERS, response_model=StandingList)
async def list_standings(context: TheContext, event: TheEvent) -> Response:
    """Everyone who is or was suspected or disconnected."""

    async def flagged() -> AsyncIterator[list[Account]]:
        async for page in standings.pages(context.db, event):
            yield await accounts.with_bans(context.db, (each for each in page if each.was_flagged))

    found = in_order(flagged(), lambda each: each.standing.row)
    replies = (StandingReply(**standing_fields(event, each)).model_dump_json() async for each in found)
    return await json_list("users", replies)


@router.get("/users/{user}", dependencies=READERS)
async def read_user(context: TheContext, event: TheEvent, user: User) -> UserReply:
    before, _ = await standings.look_up(context.db, event, user)
    reviews = await scores.review_user(context, event, before.row)
    # Read again, so that the status is no older than the scores.
    current, _ = await standings.look_up(context.db, event, user)
    return UserReply(
        **standing_fields(event, await accounts.with_ban(context.db, current)),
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


def standing_fields(event: Event, account: Account) -> dict[str, Any]:
    current = account.standing
    return {
        "user": current.user,
        "state": account.state,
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


class Leak(Body):
    text: str = Field(max_length=16_384, description="A token, an address that holds one, or a revocation id.")


class Owner(StandingReply):
    reissued: bool = Field(description="Whether a reissue has already revoked this token or id.")
    expires: int | None = Field(description="In seconds since the epoch. Null for a revocation id.")
    link: Literal["valid", "reissued", "expired", "refused"] = Field(
        description="Why the token no longer plays, if it does not. `refused` lasts while the user's `state` does."
    )


@router.post("/whose", dependencies=READERS)
async def find_owner(context: TheContext, event: TheEvent, body: Leak) -> Owner:
    """Find a token's user. Its signature is not checked, so tokens made with an old key are recognised too."""
    as_id = body.text.strip().lower()
    holder = Holder(event.name, as_id, None) if re.fullmatch("[0-9a-f]{32}", as_id) else holder_in(body.text)
    if holder is None:
        raise HTTPException(
            422, "this text has no whole token and is not a revocation id; a CDN's address names no user"
        )
    if holder.event != event.name:
        raise NotFound(f"this token is for event {holder.event!r:.80}, not {event.name}")
    standing = await owner(context.db, event, holder.revocation_id, holder.row)
    if standing is None:
        raise NotFound(f"no user of event {event.name} has had this revocation id")
    account, expires = await accounts.with_ban(context.db, standing), holder.expires
    fields = standing_fields(event, account)
    ends = {
        "reissued": fields["revocation_id"] != holder.revocation_id,
        "expired": expires is not None and expires <= time.time(),
        "refused": not account.can_watch,
    }
    link = next((name for name, applies in ends.items() if applies), "valid")
    return Owner.model_validate(fields | {"reissued": ends["reissued"], "expires": expires, "link": link})
