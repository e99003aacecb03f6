"""Backing up and restoring an event."""

import asyncio
from collections.abc import AsyncIterator
from typing import Annotated

from fastapi import APIRouter, Header, Query, Request
from fastapi.responses import StreamingResponse

from tracer_service.service.store import backup
from tracer_service.service.store.backup import BackupError
from tracer_service.service.store.errors import StoreRefused
from tracer_service.service.web.dependencies import ADMIN, TheContext, TheEvent
from tracer_service.service.web.gate import MAX_BODY
from tracer_service.service.web.routes.events import BINARY_BODY, check_memory, read_event
from tracer_service.service.web.routes.roster import ENROLLED_SINCE
from tracer_service.service.web.schemas import EventReply
from tracer_service.system.log import Log
from tracer_service.tracing.schemes import build_scheme
from tracer_service.tracing.settings import MAX_USERS

log = Log(__name__)
router = APIRouter(tags=["backups"])
_LINES = "application/x-ndjson"


@router.get(
    "/events/{event}/backup",
    dependencies=ADMIN,
    response_class=StreamingResponse,
    responses={200: {"content": {_LINES: {}}}},
)
async def back_up_event(context: TheContext, event: TheEvent) -> StreamingResponse:
    """Export the event as JSON Lines, with its key encrypted under the master key. This is safe during a match."""
    return StreamingResponse(backup.export(context.catalogue, event), media_type=_LINES)


@router.post("/restore", dependencies=ADMIN, status_code=201, openapi_extra=BINARY_BODY)
async def restore_event(
    context: TheContext,
    request: Request,
    source_master_key: Annotated[str | None, Header(pattern="^[0-9a-fA-F]{64}$")] = None,
    enrolled_since: Annotated[int | None, Query(ge=0, le=MAX_USERS, description=ENROLLED_SINCE)] = None,
) -> EventReply:
    """Create an event from a backup. If the restore fails, no part of the event appears."""
    master_key = bytes.fromhex(source_master_key) if source_master_key else None
    try:
        header, parts = await backup.describe(_lines(request))
        blueprint = backup.unlock(context.catalogue, header, master_key)
        check_memory(context, await asyncio.to_thread(build_scheme, blueprint.settings))
        event = await backup.restore(context.catalogue, blueprint, header, parts, enrolled_since)
    except StoreRefused as refusal:
        raise BackupError(str(refusal)) from None
    log.info("event restored", event=event.name)
    return await read_event(context, event)


async def _lines(request: Request) -> AsyncIterator[bytes]:
    line = bytearray()
    async for chunk in request.stream():
        *ends, rest = chunk.split(b"\n")
        for end in ends:
            yield bytes(line + end)
            line.clear()
        line += rest
        if len(line) > 2 * MAX_BODY:
            raise BackupError("a line is too long for this to be a tracer backup")
    if line:
        yield bytes(line)
