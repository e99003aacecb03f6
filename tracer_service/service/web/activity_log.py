"""Recording who made each decision and change. This is middleware, so new routes are covered automatically."""

import json
import re
from contextlib import suppress
from typing import Any
from urllib.parse import unquote

from starlette.types import ASGIApp, Message, Receive, Scope, Send

from tracer_service.service.store import team
from tracer_service.service.store.connection.database import Database
from tracer_service.service.store.errors import StoreRefused, StoreUnavailable
from tracer_service.service.store.event import now
from tracer_service.service.store.users.sharing import Policy
from tracer_service.service.web.callers import PEOPLE
from tracer_service.system.log import Log
from tracer_service.tracing.settings import CHANGEABLE

log = Log(__name__)
# These routes are not recorded, because they change no decision. A watcher with the admin token calls every second.
_UNRECORDED_PATHS = re.compile("/v1/(events/[^/]+/(tokens|replay|whose)|watchers/[^/]+(/tasks)?)")
# Record only these fields, so that no token, key or pirate's address can end up in the log.
_REQUEST_FIELDS = ("note", "reissue", "name", "role", "destination", "enrolled_since", *CHANGEABLE, *vars(Policy()))
_REPLY_FIELDS = ("event", "changed", "added", "left", "confirmed", "feed", "address", "sources")
_LARGEST_BODY = 1 << 20


class ActivityLog:
    def __init__(self, app: ASGIApp, db: Database) -> None:
        self._app, self._db = app, db

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        caller = scope.get("caller")
        is_change = scope.get("method") not in (None, "GET", "HEAD") and not _UNRECORDED_PATHS.fullmatch(scope["path"])
        if not (is_change and caller and caller.role in PEOPLE):
            return await self._app(scope, receive, send)
        request, start = bytearray(), list[Message]()

        async def receive_and_copy() -> Message:
            message = await receive()
            request.extend(message.get("body", b"") if len(request) <= _LARGEST_BODY else b"")
            return message

        async def record_and_send(message: Message) -> None:
            if message["type"] == "http.response.start":
                return start.append(message)
            if start:
                if start[0]["status"] < 300:
                    await self._record(
                        scope, _fields(request, _REQUEST_FIELDS), _fields(message["body"], _REPLY_FIELDS)
                    )
                await send(start.pop())
            await send(message)

        await self._app(scope, receive_and_copy, record_and_send)

    async def _record(self, scope: Scope, asked: dict[str, Any], answered: dict[str, Any]) -> None:
        # Leave out lists, which can be whole rosters. The reply's count of changed users is recorded instead.
        details = {name: value for name, value in asked.items() if not isinstance(value, list)} | answered
        details |= {name: unquote(value) for name, value in scope["path_params"].items()}
        entry = {
            "time": now(),
            "by": scope["caller"].name,
            "action": scope["endpoint"].__name__,
            "event": details.pop("event", None),
            "user": details.pop("user", None),
            "details": details,
        }
        try:
            await team.log_activity(self._db, entry)
        except (StoreUnavailable, StoreRefused) as error:
            # The change has already been made, so do not report a failure to the caller.
            log.error("a change is missing from the activity log", entry=entry, cause=str(error))


def _fields(body: bytes | bytearray, names: tuple[str, ...]) -> dict[str, Any]:
    with suppress(ValueError, AttributeError, RecursionError):
        return {name: value for name, value in json.loads(body).items() if name in names and value != ""}
    return {}
