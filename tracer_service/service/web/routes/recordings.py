"""Recordings of pirates' streams, which watchers read."""

from typing import Annotated

from fastapi import APIRouter, HTTPException, Query, Request
from fastapi.responses import StreamingResponse
from pydantic import BaseModel, Field

from tracer_service.protocol.bus import topics
from tracer_service.protocol.reports import LARGEST_RECORDING
from tracer_service.service.runtime.queries import recording_table
from tracer_service.service.runtime.queries.recording_table import RecordingRow, RecordingState
from tracer_service.service.runtime.replica.context import Context
from tracer_service.service.store.changes import way_to_grow
from tracer_service.service.store.errors import Conflict, NotFound
from tracer_service.service.store.event import Event, now, read_state
from tracer_service.service.store.feeds.status import status_of
from tracer_service.service.store.sources import recordings
from tracer_service.service.store.sources.recordings import Recording
from tracer_service.service.web.callers import Role
from tracer_service.service.web.dependencies import OPERATORS, READERS, TheCaller, TheContext, TheEvent, allow

router = APIRouter(prefix="/events/{event}", tags=["sources"])
_FILE = {"content": {"application/octet-stream": {"schema": {"type": "string", "format": "binary"}}}}


class RecordingReply(BaseModel):
    id: str
    feed: str
    name: str
    size: int
    added: str
    by: str
    state: RecordingState
    text: str = Field(description="The state's cause or result, and the way forward.")
    segments_read: int
    seconds_needed: int | None = Field(description="If it is `too-short`: how much more video one account needs.")


class RecordingList(BaseModel):
    recordings: list[RecordingReply]
    largest: int = Field(description="The limit on a file's size, in bytes.")


@router.post("/recordings", dependencies=OPERATORS, status_code=202, openapi_extra={"requestBody": _FILE})
async def add_recording(
    context: TheContext,
    event: TheEvent,
    caller: TheCaller,
    request: Request,
    feed: Annotated[str, Query(description="The pirate's name. Recordings with the same name add up.")],
    name: Annotated[str, Query(max_length=255, description="The file's name, for the list.")] = "",
) -> RecordingReply:
    """Have a watcher read the video file that is the request's body."""
    try:
        topics.check_feed_name(feed)
    except ValueError as error:
        raise HTTPException(422, str(error)) from None
    described = Recording(
        "", feed, "".join(filter(str.isprintable, name)), 0, now(), caller.name, await _logged(context, event, feed)
    )
    added = await recordings.add(context.db, event, aiter(request.stream()), described)
    return _reply(RecordingRow(added, "waiting", "", 0))


@router.get("/recordings", dependencies=READERS)
async def list_recordings(context: TheContext, event: TheEvent) -> RecordingList:
    """List the event's recordings, oldest first."""
    rows = await recording_table.rows(context, event)
    return RecordingList(recordings=list(map(_reply, rows)), largest=LARGEST_RECORDING)


@router.get(
    "/recordings/{recording}/file",
    dependencies=[allow(Role.WATCHER)],
    response_class=StreamingResponse,
    responses={200: _FILE},
)
async def read_recording_file(context: TheContext, event: TheEvent, recording: str) -> StreamingResponse:
    """The file, for the watcher that reads it. It is deleted afterwards."""
    found = await recordings.find(context.db, event, recording)
    if not await recordings.has_content(context.db, event, found):
        raise NotFound("the file is no longer stored; upload it again")
    content, length = recordings.content_of(context.db, event, found), {"Content-Length": str(found.size)}
    return StreamingResponse(content, headers=length, media_type="application/octet-stream")


async def _logged(context: Context, event: Event, name: str) -> int:
    """How many detections the feed has. This refuses now what the service would refuse once the file has been read."""
    state = await read_state(context.db, event)
    if state.closed:
        raise Conflict(f"event {event.name} is closed, so it takes no recordings")
    if not (feed := state.feeds.get(name)):
        if len(state.feeds) >= (limit := state.settings.max_feeds):
            raise Conflict(f"the event already has its max_feeds of {limit}; {way_to_grow(event, 'max_feeds', limit)}")
        return 0
    if (status := await status_of(context.db, feed)).retired:
        raise Conflict(f"feed {name} is retired; add this recording under a new feed name")
    return recording_table.logged(status)


def _reply(row: RecordingRow) -> RecordingReply:
    shown = {name: getattr(row.recording, name) for name in ("id", "feed", "name", "size", "added", "by")}
    return RecordingReply(
        **shown, state=row.state, text=row.text, segments_read=row.read, seconds_needed=row.seconds_needed
    )
