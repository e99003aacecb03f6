"""A user's pattern of variants, and the tokens that carry it to an edge."""

from typing import Annotated
from urllib.parse import unquote

from fastapi import APIRouter, Path, Query, Request
from fastapi.responses import JSONResponse
from pydantic import BaseModel, Field

from tracer_service.protocol.tokens import DEFAULT_WINDOW, MAX_TOKENS, MAX_WINDOW, Algorithm
from tracer_service.service.web.dependencies import (
    EDGES,
    Count,
    EventName,
    Start,
    TheContext,
    TheEvent,
    User,
    connected,
    segments_of,
)
from tracer_service.service.web.late_enrolment import viewers
from tracer_service.service.web.schemas import Body, Pattern, UserId
from tracer_service.service.web.token_desk import Kind, Order, TokenDesk
from tracer_service.tracing.evidence import as_text
from tracer_service.tracing.settings import MAX_SEGMENT

router = APIRouter(prefix="/events/{event}", tags=["edge"], dependencies=EDGES)


class TokenOptions(BaseModel):
    kind: Kind | None = Field(
        None,
        description="A session token has no window, and works at the bundled edge only. "
        "The default is window, or session if the event has more than two variants.",
    )
    start: int | None = Field(None, ge=0, le=MAX_SEGMENT, description="The first segment. By default, near the head.")
    count: int | None = Field(None, ge=1, le=MAX_WINDOW, description=f"A power of two; {DEFAULT_WINDOW} if left out.")
    algorithm: Algorithm | None = None
    recipient: str | None = Field(
        None, max_length=400, description="The P-256 public key of a third-party edge, in PEM, for ECDH-SS+A128KW."
    )


class TokenOrder(Body, TokenOptions):
    users: list[UserId] = Field(min_length=1, max_length=MAX_TOKENS, fail_fast=True)


class Token(BaseModel):
    token: str
    expires: int
    renew_after: int = Field(description="When to fetch the next token, in seconds since the epoch.")
    revocation_id: str
    start: int | None
    count: int | None
    head: int | None


class NoToken(BaseModel):
    error: str
    status: int = Field(description="The HTTP status that a request for this user alone would get.")


class TokenList(BaseModel):
    tokens: list[Token | NoToken]


@router.get("/users/{user}/pattern")
async def read_pattern(
    context: TheContext, event: TheEvent, user: User, start: Start = 0, count: Count = DEFAULT_WINDOW
) -> Pattern:
    """The user's variants, 0 for A, 1 for B and so on. 403 once they are disconnected."""
    [standing], _ = await viewers(context, event, [user])
    if isinstance(standing, Exception):
        raise standing
    symbols = as_text(event.code.rows([standing.row], segments_of(start, count))[0])
    return Pattern(symbols=symbols, bits=symbols if event.settings.variants == 2 else None)


# Every viewer calls this at kick-off, so it skips the usual dependencies, which cost as much as making a token.
@router.get("/users/{user}/token", response_model=Token)
async def issue_token(
    request: Request,
    event: Annotated[str, Path(description="The event's name.")],
    user: Annotated[str, Path(description="The user's id, percent-encoded.")],
    options: Annotated[TokenOptions, Query()],
) -> JSONResponse:
    """An ETSI TS 104 002 token for a window of segments, or a session token. 403 once disconnected."""
    return JSONResponse(await _desk(request).issue_one(Order(unquote(event), **vars(options)), unquote(user)))


@router.post("/tokens", response_model=TokenList)
async def issue_tokens(
    request: Request, event: EventName, body: TokenOrder, options: Annotated[TokenOptions, Query()]
) -> JSONResponse:
    """Tokens for many users, in order. The options may be in the query or the body."""
    order = Order(event, **vars(options) | body.model_dump(exclude={"users"}, exclude_unset=True))
    return JSONResponse({"tokens": await _desk(request).issue(order, body.users)})


def _desk(request: Request) -> TokenDesk:
    connected(request)
    desk: TokenDesk = request.app.state.token_desk
    return desk
