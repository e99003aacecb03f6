"""Pirates' addresses: adding, listing and removing them."""

from typing import Literal

from fastapi import APIRouter, HTTPException, Response
from pydantic import BaseModel, Field

from tracer_service.errors import UserError
from tracer_service.protocol.bus import topics
from tracer_service.service.runtime.queries import source_table
from tracer_service.service.runtime.queries.source_table import SourceRow, SourceState
from tracer_service.service.runtime.replica.context import Context
from tracer_service.service.runtime.replica.loops import paced
from tracer_service.service.store.errors import Conflict, NotFound
from tracer_service.service.store.event import Event, read_state
from tracer_service.service.store.feeds.status import status_of
from tracer_service.service.store.sources import directory, reports
from tracer_service.service.store.sources.directory import Source
from tracer_service.service.web.callers import PEOPLE, Role
from tracer_service.service.web.dependencies import OPERATORS, READERS, FeedName, TheCaller, TheContext, TheEvent, allow
from tracer_service.service.web.indexes import TheIndexes, TheLedger
from tracer_service.service.web.schemas import Body
from tracer_service.system import pirate_addresses
from tracer_service.system.log import Log
from tracer_service.system.pirate_addresses import PirateAddress

log = Log(__name__)
router = APIRouter(prefix="/events/{event}", tags=["sources"])
_INSECURE = "Whether the watcher accepts a certificate that is not valid, such as a self-signed one."


class NewSource(Body):
    url: str
    feed: str | None = Field(default=None, description="The feed's name. By default it is derived from the host.")
    headers: dict[str, str] = Field(default={}, description="Sent to the pirate's server, such as a Referer.")
    insecure: bool = Field(default=False, description=_INSECURE)


class PastedList(Body):
    text: str = Field(max_length=1 << 20, description="One address a line, or an M3U list of channels.")
    headers: dict[str, str] = Field(default={}, description="Default headers. An address's own headers override them.")
    insecure: bool = Field(default=False, description=_INSECURE)


class Added(BaseModel):
    feed: str
    address: str = Field(description="The address without its path, query and password.")
    new: bool = Field(description="False if the address was being watched already.")


class ListOutcome(BaseModel):
    sources: list[Added]
    refused: list[dict[Literal["line", "cause"], int | str]]


class SourceReply(BaseModel):
    feed: str
    address: str = Field(description="The address without its path, query and password.")
    url: str | None = Field(description="The whole address. Null for the read-only token.")
    insecure: bool = Field(description=_INSECURE)
    added: str
    state: SourceState
    cause: str
    watcher: str | None
    delay_seconds: float | None
    readable: float | None = Field(description="The share of the latest segments whose mark could be read.")
    picture_time: float | None
    catches: int | None = Field(description="Null for the watcher's token.")
    came_back: bool | None = Field(description="Whether it continued with another account after its last disconnect.")


class SourceList(BaseModel):
    sources: list[SourceReply]


class PictureReply(BaseModel):
    pirate: str = Field(description="A small JPEG file, in base64.")
    original: str | None
    time: float


@router.post("/sources", dependencies=OPERATORS, status_code=201, responses={200: {"model": Added}})
async def add_source(
    context: TheContext, indexes: TheIndexes, event: TheEvent, body: NewSource, response: Response
) -> Added:
    """Add an address for the watchers to read. The status is 200 instead of 201 if it was already added."""
    try:
        address = PirateAddress(body.url.strip(), body.headers, body.insecure)
        if body.feed is not None:
            topics.check_feed_name(body.feed)
    except ValueError as error:
        raise HTTPException(422, str(error)) from None
    added = await _add(context, event, await _known(context, event), address, body.feed)
    indexes.source_leases.expire()
    response.status_code = 201 if added.new else 200
    return added


@router.post("/source-lists", dependencies=OPERATORS)
async def add_sources(context: TheContext, indexes: TheIndexes, event: TheEvent, body: PastedList) -> ListOutcome:
    """Add every address in a text. Lines that cannot be added are listed in the reply, and the rest are still added."""
    try:
        listed = pirate_addresses.parse_list(body.text)
    except ValueError as error:
        raise HTTPException(422, str(error)) from None
    outcome, known = ListOutcome(sources=[], refused=[]), await _known(context, event)
    for each in listed:
        try:
            if isinstance(each.address, str):
                raise UserError(each.address)
            address = PirateAddress(each.address.url, {**body.headers, **each.address.headers}, body.insecure)
            outcome.sources.append(await _add(context, event, known, address, None, each.title))
        except (ValueError, Conflict) as error:
            outcome.refused.append({"line": each.line, "cause": str(error)})
    indexes.source_leases.expire()
    return outcome


@router.get("/sources", dependencies=[allow(*PEOPLE, Role.WATCHER)])
async def list_sources(
    context: TheContext, indexes: TheIndexes, event: TheEvent, ledger: TheLedger, caller: TheCaller
) -> SourceList:
    """List the event's sources, oldest first."""
    rows = await source_table.rows(context.db, (await indexes.feed_tables.of(event)).item, ledger)
    return SourceList(sources=[_reply(event, row, caller.role) async for row in paced(rows) if not row.source.removed])


@router.get("/sources/{feed}/picture", dependencies=READERS)
async def read_picture(context: TheContext, event: TheEvent, feed: FeedName) -> PictureReply:
    """A recent picture of the pirate's stream, and the original of that moment."""
    if not (picture := await reports.latest_picture(context.db, event, feed)):
        raise NotFound(f"there is no picture of source {feed!r:.80} yet")
    return PictureReply(pirate=picture.pirate, original=picture.original, time=picture.time)


@router.delete("/sources/{feed}", dependencies=OPERATORS, status_code=204)
async def remove_source(context: TheContext, indexes: TheIndexes, event: TheEvent, feed: FeedName) -> None:
    """Stop watching a source. Its feed, scores and evidence are kept."""
    await directory.remove(context.db, event, feed, feed in (await read_state(context.db, event)).feeds)
    indexes.source_leases.expire()
    log.info("source removed", event=event.name, feed=feed)


async def _known(context: Context, event: Event) -> dict[str, Source]:
    if (await read_state(context.db, event)).closed:
        raise Conflict(f"event {event.name} is closed, so it takes no sources")
    return await directory.of_event(context.db, event)


async def _add(
    context: Context, event: Event, known: dict[str, Source], address: PirateAddress, feed: str | None, title: str = ""
) -> Added:
    source, is_new = await directory.add(context.db, event, known, address, feed, title)
    registered = (await read_state(context.db, event)).feeds.get(source.feed)
    if registered and (await status_of(context.db, registered)).retired:
        await directory.remove(context.db, event, source.feed, has_feed=True)
        raise Conflict(f"feed {source.feed} is retired; add this address under a new feed name")
    if is_new:
        log.info("source added", event=event.name, feed=source.feed, address=address.without_secrets)
    return Added(feed=source.feed, address=address.without_secrets, new=is_new)


def _reply(event: Event, row: SourceRow, role: Role) -> SourceReply:
    address, report, is_watcher = row.source.address(event), row.report, role is Role.WATCHER
    is_reading = report is not None and row.state == "reading"
    return SourceReply(
        feed=row.source.feed,
        address=address.without_secrets,
        url=None if role is Role.READER else address.url,
        insecure=address.insecure,
        added=row.source.added,
        state="gone-dark" if is_watcher and row.state == "cut-off" else row.state,
        cause=report.cause if report and row.watcher else "",
        watcher=row.watcher,
        delay_seconds=report.delay_seconds if report and is_reading else None,
        readable=report.readable if report and is_reading else None,
        picture_time=report.picture_time if report else None,
        catches=None if is_watcher else row.catches,
        came_back=None if is_watcher else row.came_back,
    )
