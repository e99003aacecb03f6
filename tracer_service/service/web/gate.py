"""Middleware that runs before routing: authentication, body size limits and path handling."""

import re

from starlette.datastructures import MutableHeaders
from starlette.exceptions import HTTPException
from starlette.responses import JSONResponse
from starlette.types import ASGIApp, Message, Receive, Scope, Send

from tracer_service.protocol.reports import LARGEST_RECORDING
from tracer_service.service.store.errors import StoreRefused, StoreUnavailable
from tracer_service.service.web.callers import Callers, NotLetIn, Role
from tracer_service.tracing.code import supplied

MAX_BODY = 64 << 20
_NO_TOKEN = JSONResponse(
    {"detail": "send a valid API token as 'Authorization: Bearer TOKEN'"}, 401, {"WWW-Authenticate": "Bearer"}
)


# The first match applies. A restore is read one line at a time, so its route limits each line instead.
_BODY_LIMITS = [
    (Role.ADMIN, re.compile("/v1/events/[^/]+/own-code"), supplied.MAX_BYTES + (1 << 20)),
    (Role.ADMIN, re.compile("/v1/restore"), 1 << 50),
    *((role, re.compile("/v1/events/[^/]+/recordings"), LARGEST_RECORDING) for role in (Role.ADMIN, Role.OPERATOR)),
    (Role.ADMIN, re.compile(".*"), MAX_BODY),
    (Role.OPERATOR, re.compile(".*"), 4 << 20),
    (Role.READER, re.compile("/v1/events/[^/]+/whose"), 64 << 10),
    (Role.EDGE, re.compile("/v1/events/[^/]+/tokens|/v1/edges/[^/]+"), 4 << 20),
    (Role.WATCHER, re.compile("/v1/watchers/[^/]+(/tasks)?"), 16 << 20),
]


class Gate:
    def __init__(self, app: ASGIApp, callers: Callers) -> None:
        self._app, self._callers = app, callers

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        if scope["type"] != "http":
            return await self._app(scope, receive, send)
        # Route on the undecoded path, so that "%2F" stays inside a user id. Parameters are decoded later.
        scope["path"] = scope["raw_path"].decode(errors="replace")
        headers = MutableHeaders(scope=scope)
        caller, refusal = None, _NO_TOKEN
        try:
            caller = await self._callers.identify(scope["method"], (scope.get("client") or [""])[0], headers)
        except NotLetIn as error:
            refusal = JSONResponse({"detail": str(error)}, 403)
        except (StoreUnavailable, StoreRefused) as error:
            refusal = JSONResponse({"detail": str(error)}, 503, {"Retry-After": "1"})
        scope["caller"] = caller
        if not scope["path"].startswith("/v1/"):
            return await self._app(scope, receive, send)
        if caller is None:
            return await refusal(scope, receive, send)
        # Treat form data as JSON, because `curl -d` labels every body that way. This is safe: a cross-site form cannot
        # send a bearer token.
        if headers.get("content-type") in (None, "application/x-www-form-urlencoded"):
            headers["content-type"] = "application/json"
        limit = _body_limit(caller.role, scope["path"])
        await self._app(scope, _limited(receive, int(headers.get("content-length", 0)), limit), _uncached(send))


def _body_limit(role: Role, path: str) -> int:
    return next((limit for whose, route, limit in _BODY_LIMITS if whose is role and route.fullmatch(path)), 4096)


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
