"""The application: its routes, its console, and how errors become replies."""

from collections.abc import Awaitable, Callable
from pathlib import Path
from typing import Any

from fastapi import FastAPI, Request
from fastapi.exceptions import RequestValidationError
from fastapi.responses import JSONResponse, RedirectResponse, Response
from starlette.requests import ClientDisconnect
from starlette.staticfiles import StaticFiles

from tracer_service import __version__
from tracer_service.service.runtime.service import Service
from tracer_service.service.store.backup import BackupError
from tracer_service.service.store.errors import Barred, Conflict, Damaged, NotFound, StoreRefused, StoreUnavailable
from tracer_service.service.web.activity_log import ActivityLog
from tracer_service.service.web.callers import Callers
from tracer_service.service.web.gate import Gate
from tracer_service.service.web.indexes import Indexes
from tracer_service.service.web.routes import (
    accounts,
    actions,
    backups,
    cases,
    drills,
    edge,
    edge_reports,
    events,
    feeds,
    health,
    new_sources,
    notices,
    overview,
    recordings,
    report,
    roster,
    sources,
    tasks,
    team,
    tokens,
    users,
    watchers,
)
from tracer_service.service.web.schemas import Problem
from tracer_service.service.web.token_desk import TokenDesk
from tracer_service.service.web.wording import plainly
from tracer_service.tracing.code.supplied import CodeError
from tracer_service.tracing.settings import SettingsError

_STATUS: dict[type[Exception], int] = {
    ClientDisconnect: 400,
    Barred: 403,
    NotFound: 404,
    Conflict: 409,
    SettingsError: 422,
    CodeError: 422,
    BackupError: 422,
    Damaged: 500,
    StoreRefused: 503,
    StoreUnavailable: 503,
}
_PROBLEMS = {
    400: "The body is unreadable.",
    401: "No valid token.",
    403: "The token's role may not do this, or the user may have no token.",
    404: "No such event, user or feed.",
    409: "It contradicts what is stored.",
    413: "The body is too large.",
    422: "A value is malformed or out of range.",
    503: "Redis is unavailable; try again.",
}
_CONSOLE_HEADERS = {
    "Content-Security-Policy": "default-src 'self'; img-src 'self' data:; base-uri 'none'; form-action 'none'; "
    "frame-ancestors 'none'",
    "X-Content-Type-Options": "nosniff",
    "Cache-Control": "no-cache",
}


def create_app(service: Service) -> FastAPI:
    # The interactive documentation pages load scripts from a CDN; /openapi.json is served without them.
    app = FastAPI(title="tracer", version=__version__, docs_url=None, redoc_url=None, redirect_slashes=False)
    app.state.service = service
    app.state.token_desk = TokenDesk(service.context)
    app.state.indexes = Indexes(service.context)
    app.add_middleware(ActivityLog, db=service.context.db)
    app.add_middleware(Gate, callers=Callers(service.context.config, service.context.db))
    problems: dict[int | str, dict[str, Any]] = {
        status: {"model": Problem, "description": text} for status, text in _PROBLEMS.items()
    }
    for router in (
        tokens.router,
        edge.router,
        edge_reports.router,
        users.router,
        actions.router,
        roster.router,
        events.router,
        feeds.router,
        new_sources.router,
        sources.router,
        recordings.router,
        drills.router,
        watchers.router,
        tasks.router,
        notices.router,
        cases.router,
        overview.router,
        backups.router,
        accounts.router,
        report.router,
        team.router,
        health.api_router,
    ):
        app.include_router(router, prefix="/v1", responses=problems)
    app.include_router(health.router)
    for error, status in _STATUS.items():
        app.add_exception_handler(error, _replying(status))
    app.exception_handler(RequestValidationError)(_invalid)

    @app.get("/", include_in_schema=False)
    async def to_console() -> RedirectResponse:
        return RedirectResponse("console/")

    app.get("/console", include_in_schema=False)(to_console)
    app.mount("/console", _Console(directory=Path(__file__).with_name("console"), html=True))
    return app


class _Console(StaticFiles):
    def file_response(self, full_path: Any, *arguments: Any, **options: Any) -> Response:
        response = super().file_response(full_path, *arguments, **options)
        response.headers.update(_CONSOLE_HEADERS)
        if Path(full_path).name == "player.html":
            # The player loads its stream from the edge, which is a different web origin.
            response.headers["Content-Security-Policy"] += "; media-src http: https:; connect-src http: https:"
        return response


def _replying(status: int) -> Callable[[Request, Exception], Awaitable[JSONResponse]]:
    async def reply(request: Request, error: Exception) -> JSONResponse:
        return _problem(status, str(error))

    return reply


async def _invalid(request: Request, invalid: RequestValidationError) -> JSONResponse:
    """Report the first validation error in one line. Leave out the invalid input, which may be megabytes long."""
    error = invalid.errors()[0]
    if error["type"] == "json_invalid":
        return _problem(422, f"the body is not valid JSON: {error['ctx']['error']}")
    steps = error["loc"][1:] or error["loc"]
    place = "".join(f"[{step}]" if isinstance(step, int) else f".{step}" for step in steps).lstrip(".")
    return _problem(422, plainly(f"{place:.100}: {error['msg']}"))


def _problem(status: int, detail: str) -> JSONResponse:
    printable = detail.encode(errors="backslashreplace").decode()
    return JSONResponse({"detail": printable}, status, {"Retry-After": "1"} if status == 503 else None)
