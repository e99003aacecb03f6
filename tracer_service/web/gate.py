"""What every request passes before routing: authentication, size limits and path handling."""

import hashlib
import hmac
import re
from enum import StrEnum

from starlette.datastructures import MutableHeaders
from starlette.exceptions import HTTPException
from starlette.responses import JSONResponse
from starlette.types import ASGIApp, Message, Receive, Scope, Send

from tracer_service.runtime.replica.config import Config, reveal
from tracer_service.tracing.code import supplied

MAX_BODY = 64 << 20


class Role(StrEnum):
    ADMIN = "admin"
    EDGE = "edge"
    READER = "read-only"
    WATCHER = "watcher"


# The first that fits counts. A backup is streamed a line at a time, so only its lines are limited.
_BODY_LIMITS = [
    (Role.ADMIN, re.compile("/v1/events/[^/]+/own-code"), supplied.MAX_BYTES + (1 << 20)),
    (Role.ADMIN, re.compile("/v1/restore"), 1 << 50),
    (Role.ADMIN, re.compile(".*"), MAX_BODY),
    (Role.EDGE, re.compile("/v1/events/[^/]+/tokens"), 4 << 20),
    (Role.WATCHER, re.compile("/v1/watchers/[^/]+"), 16 << 20),
]


class Gate:
    def __init__(self, app: ASGIApp, config: Config) -> None:
        self._app = app
        tokens = {
            Role.ADMIN: config.api_token,
            Role.EDGE: config.edge_token,
            Role.READER: config.read_token,
            Role.WATCHER: config.watcher_token,
        }
        self._digests = {role: _digest(reveal(token)) for role, token in tokens.items() if token}

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        if scope["type"] != "http":
            return await self._app(scope, receive, send)
        # Routing on the path as it was sent keeps "%2F" inside a user id; parameters are decoded later.
        scope["path"] = scope["raw_path"].decode(errors="replace")
        headers = MutableHeaders(scope=scope)
        scope["role"] = self._role(headers.get("authorization", ""))
        if not scope["path"].startswith("/v1/"):
            return await self._app(scope, receive, send)

        if scope["role"] is None:
            refusal = {"detail": "send a valid API token as 'Authorization: Bearer TOKEN'"}
            return await JSONResponse(refusal, 401, {"WWW-Authenticate": "Bearer"})(scope, receive, send)
        # That is what `curl -d` calls any body. A bearer token cannot be sent by a cross-site form.
        if headers.get("content-type") in (None, "application/x-www-form-urlencoded"):
            headers["content-type"] = "application/json"
        limit = _body_limit(scope["role"], scope["path"])
        await self._app(scope, _limited(receive, int(headers.get("content-length", 0)), limit), _uncached(send))

    def _role(self, authorization: str) -> Role | None:
        """Digests are compared, all of them, so the time taken reveals neither a token nor its length."""
        scheme, _, token = authorization.partition(" ")
        offered = _digest(token.strip())
        matches = [role for role, digest in self._digests.items() if hmac.compare_digest(offered, digest)]
        return matches[0] if matches and scheme.lower() == "bearer" else None


def _body_limit(role: Role, path: str) -> int:
    return next((limit for whose, route, limit in _BODY_LIMITS if whose is role and route.fullmatch(path)), 4096)


def _digest(token: str) -> bytes:
    return hashlib.sha256(token.encode()).digest()


def _limited(receive: Receive, declared: int, limit: int) -> Receive:
    received = 0

    async def limited() -> Message:
        nonlocal received
        if max(declared, received) > limit:
            raise HTTPException(413, f"the request body may hold at most {limit:,} bytes")
        message = await receive()
        received += len(message.get("body", b""))
        return message

    return limited


def _uncached(send: Send) -> Send:
    async def uncached(message: Message) -> None:
        if message["type"] == "http.response.start":
            message["headers"] = [*message["headers"], (b"cache-control", b"no-store")]
        await send(message)

    return uncached
