"""What a viewer may watch: their pattern, and tokens that carry it to an edge."""

import time

import numpy as np
import pydantic
from fastapi import APIRouter, HTTPException, Request
from pydantic import BaseModel

from tracer_service.delivery.tokens import Algorithm, TokenIssuer, Window
from tracer_service.runtime.replica.context import Context
from tracer_service.store.event import Event
from tracer_service.store.users import standings
from tracer_service.tracing.evidence import as_text
from tracer_service.web.dependencies import EDGES, Count, Start, TheContext, TheEvent, User
from tracer_service.web.schemas import Pattern

router = APIRouter(prefix="/events/{event}", tags=["edge"])


class Token(BaseModel):
    token: str
    expires: int
    renew_after: int = pydantic.Field(description="When to fetch the next token, in seconds since the epoch.")
    revocation_id: str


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


async def _entitled(context: Context, event: Event, user: str) -> tuple[int, int]:
    """The row of a user who may watch, and the event's head."""
    current, head = await standings.look_up(context.db, event, user)
    if current.disconnected:
        raise HTTPException(403, f"user {user!r:.80} is disconnected")
    return current.row, head
