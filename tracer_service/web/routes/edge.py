"""What an edge needs: patterns, tokens and the revocation list. Also the biases, for admins."""

import time
from typing import Annotated

import numpy as np
from fastapi import APIRouter, Header, HTTPException, Request, Response

from tracer_service.delivery.tokens import Algorithm, TokenIssuer, Window
from tracer_service.runtime.replica.context import Context
from tracer_service.store.event import Event
from tracer_service.store.users import standings
from tracer_service.tracing.evidence import as_text
from tracer_service.web.dependencies import ADMIN, EDGES, Count, Start, TheContext, TheEvent, User
from tracer_service.web.schemas import BiasList, Pattern, Revocations, Token

router = APIRouter(prefix="/events/{event}", tags=["edge"])


@router.get("/users/{user}/pattern", dependencies=EDGES)
async def read_pattern(
    context: TheContext, event: TheEvent, user: User, start: Start = 0, count: Count = 4096
) -> Pattern:
    """The user's variants, 0 for A and 1 for B. 403 once they are disconnected."""
    row, _ = await _entitled(context, event, user)
    return Pattern(bits=as_text(event.code.rows([row], np.arange(start, start + count))[0]))


@router.get("/users/{user}/token", dependencies=EDGES)
async def issue_token(
    request: Request,
    context: TheContext,
    event: TheEvent,
    user: User,
    start: Start = 0,
    count: Count = 4096,
    algorithm: Algorithm | None = None,
) -> Token:
    """An ETSI TS 104 002 token for a window of segments; `count` is a power of two. 403 once disconnected."""
    row, head = await _entitled(context, event, user)
    issuer: TokenIssuer | None = request.app.state.issuer
    if issuer is None:
        raise HTTPException(409, "tokens are not set up: set TRACER_TOKEN_MAC_KEY and TRACER_TOKEN_PATTERN_KEY")
    issued, account = int(time.time()), event.revocation_id(row)
    try:
        window = Window(start, count)
        lifetime = window.lifetime(head, event.settings.segment_seconds)
        symbols = event.code.rows([row], np.arange(start, start + count))[0]
        token = issuer.issue(
            event.name, account, window, symbols, issued, issued + lifetime, algorithm, event.created_ms
        )
    except ValueError as error:
        raise HTTPException(422, str(error)) from None
    return Token(token=token, expires=issued + lifetime, renew_after=issued + lifetime // 2, revocation_id=account)


@router.get(
    "/revocations",
    dependencies=EDGES,
    response_model=Revocations,
    responses={304: {"description": "The list is still the one that If-None-Match names."}},
)
async def list_revocations(
    context: TheContext, event: TheEvent, response: Response, if_none_match: Annotated[str, Header()] = ""
) -> Revocations | Response:
    """The revocation ids of the users who are disconnected now."""
    revision, revoked = await standings.revoked(context.db, event, if_none_match.strip('"'))
    response.headers["ETag"] = f'"{revision}"'
    if revoked is None:
        return Response(status_code=304, headers=response.headers)
    return Revocations(revision=revision, revoked=revoked, event_created=event.created_ms)


@router.get("/biases", dependencies=ADMIN)
async def read_biases(event: TheEvent, start: Start = 0, count: Count = 4096) -> BiasList:
    return BiasList(biases=event.code.biases(np.arange(start, start + count)).tolist())


async def _entitled(context: Context, event: Event, user: str) -> tuple[int, int]:
    """The row of a user who may watch, and the event's head."""
    current, head = await standings.look_up(context.db, event, user)
    if current.disconnected:
        raise HTTPException(403, f"user {user!r:.80} is disconnected")
    return current.row, head
