"""Creating, reading, changing, closing and deleting events."""

import asyncio
import json
import math
import time
from functools import partial
from typing import Annotated, Any, cast

from fastapi import APIRouter, Body, Query, Request, Response
from pydantic import BaseModel

from tracer_service.service.runtime.queries import event_warnings
from tracer_service.service.runtime.replica import wakeups
from tracer_service.service.runtime.replica.context import Context
from tracer_service.service.store import changes, refusals
from tracer_service.service.store import event as events
from tracer_service.service.store.errors import Conflict, NotFound
from tracer_service.service.store.event import Event, EventState
from tracer_service.service.store.users import rollbacks
from tracer_service.service.web import schemas
from tracer_service.service.web.dependencies import ADMIN, OPERATORS, READERS, EventName, TheContext, TheEvent
from tracer_service.service.web.schemas import EventList, EventReply
from tracer_service.system.log import Log
from tracer_service.tracing.code.supplied import MatrixCode
from tracer_service.tracing.schemes import build_scheme
from tracer_service.tracing.schemes.base import Scheme
from tracer_service.tracing.settings import EventSettings, SettingsError

log = Log(__name__)
router = APIRouter(tags=["events"])
CREATED: dict[int | str, dict[str, Any]] = {201: {"model": EventReply, "description": "Created."}}
BINARY_BODY = {"requestBody": {"content": {"application/octet-stream": {"schema": {"type": "string"}}}}}
_DELIVERY_WAIT_SECONDS = 3.0


@router.get("/events", dependencies=READERS)
async def list_events(context: TheContext) -> EventList:
    found = await context.catalogue.all()
    states = await events.read_states(context.db, found)
    return EventList(events=await asyncio.gather(*map(partial(_reply, context), found, states)))


@router.put("/events/{event}", dependencies=ADMIN, responses=CREATED)
async def create_event(
    context: TheContext,
    name: EventName,
    body: Annotated[schemas.Settings, Body()],  # type: ignore[valid-type]
    response: Response,
) -> EventReply:
    """Create an event. Repeating the request is harmless; repeating it with different settings gets 409."""
    settings = EventSettings.from_dict(dict(body))
    if settings.own_code is not None:
        raise SettingsError("own_code is set by uploading a code to /v1/events/{event}/own-code")
    return await _create(context, name, settings, None, response)


@router.put("/events/{event}/own-code", dependencies=ADMIN, responses=CREATED, openapi_extra=BINARY_BODY)
async def create_event_from_code(
    context: TheContext,
    name: EventName,
    request: Request,
    response: Response,
    settings: Annotated[str, Query(description="The settings as JSON; `users` may be left out.")] = "{}",
) -> EventReply:
    """The body is an .npz file with `code` (users by segments) and `biases`."""
    try:
        values = dict(json.loads(settings))
    except (ValueError, TypeError, RecursionError):
        raise SettingsError("settings must be a JSON object") from None
    code = await asyncio.to_thread(MatrixCode.from_npz, await request.body())
    chosen = EventSettings.from_dict({"users": code.users} | values | {"own_code": True})
    if chosen.users != code.users:
        raise SettingsError(f"users is {chosen.users:,}, but the code has {code.users:,} rows")
    return await _create(context, name, chosen, code, response)


@router.get("/events/{event}", dependencies=READERS)
async def read_event(context: TheContext, event: TheEvent) -> EventReply:
    return await _reply(context, event, await events.read_state(context.db, event))


@router.patch("/events/{event}", dependencies=ADMIN)
async def change_event(
    context: TheContext,
    event: TheEvent,
    body: Annotated[schemas.Change, Body()],  # type: ignore[valid-type]
) -> EventReply:
    """Raise `users` or `max_feeds`, or set `mode`, `delay_segments` or `retention_hours`. Anything else gets 409.

    After a change to enforce mode, existing suspects still wait for an operator's decision.
    """
    wanted = cast(BaseModel, body).model_dump(exclude_unset=True)
    expected = wanted.pop("expect", None) or {}
    after, changed = changes.checked(event, await events.read_state(context.db, event), wanted)
    if "users" in changed:
        check_memory(context, event.scheme, after.users)
    if changed := await changes.change(context.db, event, wanted, expected):
        log.info("event changed", event=event.name, **changed)
    return await read_event(context, event)


@router.put("/events/{event}/end", dependencies=OPERATORS)
async def end_match(context: TheContext, event: TheEvent) -> EventReply:
    """Say that the match is over, so that its silence raises no alerts. The origin's next new segment undoes this."""
    await events.end(context.db, event)
    log.info("match ended", event=event.name)
    return await read_event(context, event)


@router.delete("/events/{event}/end", dependencies=OPERATORS)
async def resume_match(context: TheContext, event: TheEvent) -> EventReply:
    """Take back the end of the match, so that its silence raises alerts again."""
    await events.resume(context.db, event)
    log.info("match resumed", event=event.name)
    return await read_event(context, event)


@router.post("/events/{event}/close", dependencies=ADMIN)
async def close_event(context: TheContext, event: TheEvent) -> EventReply:
    """Permanently stop accepting detections and users. Stored detections are still traced, and remain readable."""
    await events.close(context.db, event, context.destination_names)
    log.info("event closed", event=event.name)
    return await read_event(context, event)


@router.delete("/events/{event}", dependencies=ADMIN, status_code=204)
async def delete_event(context: TheContext, name: EventName, force: bool = False) -> None:
    """Remove the event with its evidence. Refused while notices are undelivered, unless forced."""
    try:
        event = await context.catalogue.find(name)
    except NotFound:
        event = await context.catalogue.find(name, durably=True)
    deadline = time.monotonic() + _DELIVERY_WAIT_SECONDS
    while not force:
        waiting = [each for each, count in (await read_event(context, event)).undelivered.items() if count]
        if not waiting:
            break
        if time.monotonic() > deadline:
            raise Conflict(f"notices have not reached {', '.join(waiting)}; wait, or force the deletion")
        await asyncio.sleep(0.1)
    await context.catalogue.delete(event)
    log.info("event deleted", event=event.name)


@router.get("/events/{event}/key", dependencies=ADMIN)
async def reveal_key(context: TheContext, event: TheEvent) -> dict[str, str]:
    """Return the key of a closed event. With it, anyone can check evidence against the commitment."""
    if not (await events.read_state(context.db, event)).closed:
        raise Conflict("the key stays secret until the event is closed")
    log.info("key revealed", event=event.name)
    return {"key": event.key.hex(), "commitment": event.commitment}


def check_memory(context: Context, scheme: Scheme, users: int | None = None) -> None:
    needed, limit = scheme.screen_bytes(users), int(context.config.memory_limit)
    if needed > limit:
        raise SettingsError(
            f"{users or scheme.settings.users:,} users need {needed:,} bytes for each feed under scheme "
            f"{scheme.settings.scheme}, over the memory limit of {limit:,} (TRACER_MEMORY_LIMIT)"
        )


async def _create(
    context: Context, name: str, settings: EventSettings, code: MatrixCode | None, response: Response
) -> EventReply:
    scheme = await asyncio.to_thread(build_scheme, settings)
    check_memory(context, scheme)
    if code and code.length and scheme.length and scheme.length > code.length:
        raise SettingsError(f"the scheme needs {scheme.length:,} segments, and the code has {code.length:,}")
    event, created = await context.catalogue.create(name, settings, code)
    if created:
        response.status_code = 201
        context.wakeups.announce(wakeups.NEW_NOTICE)
        log.info("event created", event=name, commitment=event.commitment, **settings.as_dict())
    return await read_event(context, event)


async def _reply(context: Context, event: Event, state: EventState) -> EventReply:
    scheme = event.scheme
    figures: dict[str, Any] = {
        name: value if math.isfinite(value) else None for name, value in scheme.figures().items()
    }
    figures["revision"] = event.settings.revision_in_force
    return EventReply(
        **state.settings.as_dict() | figures,
        event=event.name,
        bound=scheme.guarantee.bound,
        bound_note=scheme.guarantee.note,
        commitment=event.commitment,
        created=event.created,
        closed=state.closed,
        ended=state.is_over,
        head=state.head if state.head >= 0 else None,
        enrolled=state.enrolled,
        disconnected=state.disconnected,
        accusations=state.accusations,
        feeds=list(state.feeds),
        undelivered={name: state.undelivered(name) for name in context.destination_names},
        bytes_per_feed=scheme.screen_bytes(state.settings.users),
        code_length=event.code.length,
        settings=event.settings.as_stored(),
        column_key=event.keys.column("{segment}"),
        changes=state.changes,
        head_anchor=state.head_anchor,
        unmarked_since=state.unmarked_since,
        enrolment_stopped=rollbacks.why_stopped(event, state, context.config.memory_limit),
        warnings=list(map(str, event_warnings.of_event(event, state))),
        refusals=await refusals.recent(context.db, event),
    )
