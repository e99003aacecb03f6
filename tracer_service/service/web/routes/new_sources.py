"""Adding pirates' addresses, one at a time or as a list."""

import asyncio
import io
from typing import Literal

from fastapi import APIRouter, HTTPException, Response
from pydantic import Base64Bytes, BaseModel, Field

from tracer_service.errors import UserError
from tracer_service.importing import source_lists
from tracer_service.protocol.bus import topics
from tracer_service.service.runtime.replica.context import Context
from tracer_service.service.store.errors import Conflict
from tracer_service.service.store.event import Event, read_state
from tracer_service.service.store.feeds.status import status_of
from tracer_service.service.store.sources import directory
from tracer_service.service.store.sources.directory import Source
from tracer_service.service.web.dependencies import OPERATORS, TheContext, TheEvent
from tracer_service.service.web.indexes import TheIndexes
from tracer_service.service.web.schemas import Body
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
    text: str = Field(
        default="",
        max_length=source_lists.LARGEST_LIST,
        description='One address a line, a table, an M3U list of channels, or a browser\'s "Copy as cURL".',
    )
    file: Base64Bytes | None = Field(default=None, description="Instead of `text`: such a file, or a spreadsheet.")
    headers: dict[str, str] = Field(default={}, description="Default headers. An address's own headers override them.")
    insecure: bool = Field(default=False, description=_INSECURE)


class Added(BaseModel):
    feed: str
    address: str = Field(description="The address without its path, query and password.")
    new: bool = Field(description="False if the address was being watched already.")


class ListOutcome(BaseModel):
    sources: list[Added]
    refused: list[dict[Literal["line", "cause"], int | str]]
    warnings: list[str] = []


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
    outcome = ListOutcome(sources=[], refused=[])
    try:
        listed = await asyncio.to_thread(_listed, body, outcome.warnings)
    except ValueError as error:
        raise HTTPException(422, str(error)) from None
    known = await _known(context, event)
    for each in listed:
        try:
            if isinstance(each.address, str):
                raise UserError(each.address)
            own = {name.lower() for name in each.address.headers}
            headers = {name: value for name, value in body.headers.items() if name.lower() not in own}
            insecure = body.insecure or each.address.insecure
            address = PirateAddress(each.address.url, {**headers, **each.address.headers}, insecure)
            outcome.sources.append(await _add(context, event, known, address, None, each.title))
        except (ValueError, Conflict) as error:
            outcome.refused.append({"line": each.line, "cause": str(error)})
    indexes.source_leases.expire()
    return outcome


def _listed(body: PastedList, warnings: list[str]) -> list[source_lists.Listed]:
    if body.file is not None and body.text:
        raise UserError("give either a text or a file, not both")
    return source_lists.parse(body.text if body.file is None else source_lists.text_of(io.BytesIO(body.file), warnings))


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
