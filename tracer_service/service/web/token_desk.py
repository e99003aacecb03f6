"""Issuing tokens in batches, because the Redis look-up and a window's biases cost the same for one user as for many."""

import asyncio
import time
from dataclasses import dataclass
from functools import partial
from typing import Any, Literal

from fastapi import HTTPException

from tracer_service.errors import UserError
from tracer_service.protocol.recipient import Recipient
from tracer_service.protocol.session_secret import session_secrets
from tracer_service.protocol.tokens import (
    DEFAULT_WINDOW,
    MAX_TOKENS,
    SESSION_SECONDS,
    Algorithm,
    TokenIssuer,
    Window,
    row_claim,
)
from tracer_service.service.runtime.replica.context import Context
from tracer_service.service.store.connection.coalescing import Coalescer
from tracer_service.service.store.errors import Barred, Conflict, StoreUnavailable
from tracer_service.service.store.event import Event
from tracer_service.service.store.users.rules import Standing
from tracer_service.service.store.users.standings import TokenState
from tracer_service.service.web.dependencies import segments_of
from tracer_service.service.web.late_enrolment import viewers

Kind = Literal["window", "session"]
Reply = dict[str, Any]
# Larger batches are computed in a thread, because they would block the event loop for more than a few milliseconds.
_INLINE_SYMBOLS = 64 * DEFAULT_WINDOW


@dataclass(frozen=True)
class Order:
    event: str
    kind: Kind | None = None
    start: int | None = None
    count: int | None = None
    algorithm: Algorithm | None = None
    recipient: str | None = None


class TokenDesk:
    def __init__(self, context: Context) -> None:
        self._context, self._issuer = context, context.token_issuer
        self._singles = Coalescer(self.issue, MAX_TOKENS)

    async def issue_one(self, order: Order, user: str) -> Reply:
        reply = await self._singles.ask(order, user)
        if "error" in reply:
            raise HTTPException(reply["status"], reply["error"])
        return reply

    async def issue(self, order: Order, users: list[str]) -> list[Reply]:
        """Return a token for each user, or an error with the HTTP status of a request for that user alone."""
        event = await self._context.catalogue.find(order.event)
        if self._issuer is None:
            raise HTTPException(409, "tokens are not set up: set TRACER_TOKEN_MAC_KEY and TRACER_TOKEN_PATTERN_KEY")
        found, token_state = await viewers(self._context, event, users)
        allowed = [each for each in found if isinstance(each, Standing)]
        job = self._issuer, event, order, allowed, token_state
        try:
            small = len(allowed) * (order.count or DEFAULT_WINDOW) <= _INLINE_SYMBOLS
            tokens = iter(_tokens(*job) if small else await asyncio.to_thread(_tokens, *job))
        except ValueError as error:
            raise HTTPException(422, str(error)) from None
        return [
            {"error": str(standing), "status": _status(standing)} if isinstance(standing, Exception) else next(tokens)
            for standing in found
        ]


def _status(refusal: Exception) -> int:
    statuses = {Barred: 403, Conflict: 409, StoreUnavailable: 503}
    return next((status for kind, status in statuses.items() if isinstance(refusal, kind)), 404)


def _tokens(
    issuer: TokenIssuer, event: Event, order: Order, users: list[Standing], token_state: TokenState
) -> list[Reply]:
    rows, head = [user.row for user in users], token_state.head
    accounts = [event.revocation_id(user.row, user.reissues) for user in users]
    variants = event.settings.variants
    if variants > 2 and (order.kind == "window" or order.recipient is not None):
        raise UserError(
            f"event {event.name} has {variants} variants, but a window token, which another maker's edge needs, has "
            "one bit for each segment; use session tokens and the bundled edge, or an event with 2 variants"
        )
    if order.kind == "session" or variants > 2:
        if order.start is not None or order.count is not None:
            raise UserError("a session token has no window: leave out start and count")
        if order.recipient is not None:
            raise UserError("a session token works only at the bundled edge: leave out recipient")
        window, lifetime = None, SESSION_SECONDS
        grants = map(issuer.session, session_secrets(event.code, rows))
    else:
        count = order.count or DEFAULT_WINDOW
        chosen = Window.following(head, count, event.code.length) if order.start is None else Window(order.start, count)
        window, lifetime = chosen, chosen.lifetime(head, event.settings.segment_seconds)
        patterns = event.code.rows(rows, segments_of(chosen.start, count))
        recipient = None if order.recipient is None else Recipient(order.recipient, issuer.pattern_key)
        grants = map(partial(issuer.window, chosen, recipient=recipient), patterns)
    claims = (grant | row_claim(row, token_state.rolled_back) for row, grant in zip(rows, grants, strict=True))
    issued = int(time.time())
    shared = {
        "expires": issued + lifetime,
        "renew_after": issued + lifetime // 2,
        "start": window and window.start,
        "count": window and window.count,
        "head": None if head < 0 else head,
    }
    return [
        {
            "token": issuer.issue(
                event.name,
                account,
                grant,
                issued,
                issued + lifetime,
                order.algorithm,
                event.created_ms,
            ),
            "revocation_id": account,
            **shared,
        }
        for account, grant in zip(accounts, claims, strict=True)
    ]
