"""FastAPI dependencies for the routes: the service, role checks, and the event or user named in the path."""

from typing import Annotated, Any
from urllib.parse import unquote

import numpy as np
from fastapi import Depends, HTTPException, Path, Query, Request, Security
from fastapi.security import HTTPBearer

from tracer_service.service.runtime.replica.context import Context
from tracer_service.service.runtime.service import Service
from tracer_service.service.store.errors import StoreUnavailable
from tracer_service.service.store.event import Event
from tracer_service.service.web.callers import Caller, Role
from tracer_service.tracing.kernels.arrays import Ints
from tracer_service.tracing.settings import MAX_SEGMENT

# This only documents the token in OpenAPI. The Gate middleware does the check.
_BEARER = HTTPBearer(auto_error=False)


def allow(*roles: Role) -> Any:
    """A dependency that allows only these roles and the admin."""

    async def check(request: Request, _: Annotated[Any, Security(_BEARER)]) -> None:
        if (role := request.scope["caller"].role) not in (Role.ADMIN, *roles):
            raise HTTPException(403, f"the {role} token may not do this")

    return Depends(check)


ADMIN, OPERATORS, EDGES = [allow()], [allow(Role.OPERATOR)], [allow(Role.EDGE)]
READERS = [allow(Role.OPERATOR, Role.READER)]


async def _caller(request: Request) -> Caller:
    caller: Caller = request.scope["caller"]
    return caller


async def _service(request: Request) -> Service:
    service: Service = request.app.state.service
    return service


def connected(request: Request) -> Context:
    service: Service = request.app.state.service
    if not service.store_checked:
        raise StoreUnavailable("not connected to Redis yet")
    return service.context


async def _context(request: Request) -> Context:
    return connected(request)


async def _event_name(event: Annotated[str, Path(description="The event's name.")]) -> str:
    return unquote(event)


async def _event(request: Request, event: Annotated[str, Path(description="The event's name.")]) -> Event:
    return await connected(request).catalogue.find(unquote(event))


async def _user(user: Annotated[str, Path(description="The user's id, percent-encoded.")]) -> str:
    return unquote(user)


async def _feed_name(feed: Annotated[str, Path(description="The feed's name, percent-encoded.")]) -> str:
    return unquote(feed)


TheCaller = Annotated[Caller, Depends(_caller)]
TheService = Annotated[Service, Depends(_service)]
TheContext = Annotated[Context, Depends(_context)]
EventName = Annotated[str, Depends(_event_name)]
TheEvent = Annotated[Event, Depends(_event)]
User = Annotated[str, Depends(_user)]
FeedName = Annotated[str, Depends(_feed_name)]
Start = Annotated[int, Query(ge=0, le=MAX_SEGMENT, description="The first segment.")]
Count = Annotated[int, Query(ge=1, le=32_768, description="How many segments.")]


def segments_of(start: int, count: int) -> Ints:
    if start + count - 1 > MAX_SEGMENT:
        raise HTTPException(422, f"{count:,} segments from {start:,} run past the last segment number, {MAX_SEGMENT:,}")
    return np.arange(start, start + count)
