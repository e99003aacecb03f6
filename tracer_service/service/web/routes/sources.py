"""Pirates' addresses: listing and removing them."""

from collections.abc import Mapping

from fastapi import APIRouter
from pydantic import BaseModel, Field

from tracer_service.service.runtime.queries import accounts, addresses, source_table
from tracer_service.service.runtime.queries.accounts import Account
from tracer_service.service.runtime.queries.ledger import Ledger
from tracer_service.service.runtime.queries.restreams import Effect
from tracer_service.service.runtime.queries.source_table import SourceRow, SourceState
from tracer_service.service.runtime.replica.loops import paced
from tracer_service.service.store.errors import NotFound
from tracer_service.service.store.event import Event, read_state, seconds_of
from tracer_service.service.store.sources import directory, reports
from tracer_service.service.web.callers import PEOPLE, Role
from tracer_service.service.web.dependencies import OPERATORS, READERS, FeedName, TheCaller, TheContext, TheEvent, allow
from tracer_service.service.web.indexes import TheFeedTable, TheIndexes, TheLedger
from tracer_service.service.web.routes import takedowns
from tracer_service.service.web.schemas import UserState
from tracer_service.system.log import Log

log = Log(__name__)
router = APIRouter(prefix="/events/{event}", tags=["sources"])
router.include_router(takedowns.router)

# A coalition can have hundreds of accounts, and a list has up to a thousand sources.
_MOST_NAMED = 10


class TracedAccount(BaseModel):
    user: str
    state: UserState


class RestreamReply(BaseModel):
    name: str = Field(description="The oldest of the feeds that carry the same accounts as this source.")
    feeds: int = Field(description="How many feeds carry them, counting this one.")
    traced: int = Field(description="How many accounts were traced on those feeds.")
    accounts: list[TracedAccount] = Field(description=f"The last {_MOST_NAMED} of them.")
    effect: Effect | None = Field(description="What this source did after the latest cut-off of one of them.")


class SourceReply(BaseModel):
    feed: str
    address: str = Field(description="The address without its path, query and password.")
    url: str | None = Field(description="The whole address. Null for the read-only token.")
    insecure: bool = Field(description="Whether the watcher accepts a certificate that is not valid.")
    added: str
    state: SourceState
    cause: str
    watcher: str | None
    delay_seconds: float | None
    readable: float | None = Field(description="The share of the latest segments whose mark could be read.")
    picture_time: float | None
    catches: int | None = Field(description="Null for the watcher's token.")
    came_back: bool | None = Field(description="Whether it continued with another account after its last disconnect.")
    restream: RestreamReply | None = Field(description="Null before its first detection, and for the watcher's token.")
    seen: bool = Field(description="Whether it has shown the programme, so that it has a takedown notice.")


class SourceList(BaseModel):
    sources: list[SourceReply]


class PictureReply(BaseModel):
    pirate: str = Field(description="A small JPEG file, in base64.")
    original: str | None
    time: float


@router.get("/sources", dependencies=[allow(*PEOPLE, Role.WATCHER)])
async def list_sources(
    context: TheContext, table: TheFeedTable, event: TheEvent, ledger: TheLedger, caller: TheCaller
) -> SourceList:
    """List the event's sources, oldest first."""
    rows = [row for row in await source_table.rows(context.db, table) if not row.source.removed]
    named = (user for row in rows if row.restream for user in row.restream.accounts[-_MOST_NAMED:])
    users = await accounts.of_each(context.db, event, () if caller.role is Role.WATCHER else named)
    return SourceList(sources=[_reply(event, row, caller.role, ledger, users) async for row in paced(rows)])


@router.get("/sources/{feed}/picture", dependencies=READERS)
async def read_picture(context: TheContext, event: TheEvent, feed: FeedName) -> PictureReply:
    """A recent picture of the pirate's stream, and the original of that moment."""
    if not (picture := await reports.latest_picture(context.db, event, feed)):
        raise NotFound(f"there is no picture of source {feed!r:.80} yet")
    return PictureReply(pirate=picture.pirate, original=picture.original, time=picture.time)


@router.delete("/sources/{feed}", dependencies=OPERATORS, status_code=204)
async def remove_source(context: TheContext, indexes: TheIndexes, event: TheEvent, feed: FeedName) -> None:
    """Stop watching a source. It stays in the report, and its feed, scores and evidence are kept."""
    await directory.remove(context.db, event, feed, feed in (await read_state(context.db, event)).feeds)
    indexes.source_leases.expire()
    log.info("source removed", event=event.name, feed=feed)


def _reply(event: Event, row: SourceRow, role: Role, ledger: Ledger, users: Mapping[str, Account]) -> SourceReply:
    address, report, is_watcher = row.source.address(event), row.report, role is Role.WATCHER
    is_reading = report is not None and row.state == "reading"
    restream = None
    if (found := row.restream) and not is_watcher:
        named = (user for user in found.accounts[-_MOST_NAMED:] if user in users)
        restream = RestreamReply(
            name=found.feeds[0],
            feeds=len(found.feeds),
            traced=len(found.accounts),
            accounts=[TracedAccount(user=user, state=users[user].state) for user in named],
            effect=found.effect,
        )
    return SourceReply(
        feed=row.source.feed,
        address=address.without_secrets,
        url=None if role is Role.READER else address.url,
        insecure=address.insecure,
        added=row.source.added,
        state="gone-dark" if is_watcher and row.state == "cut-off" else row.state,
        cause=report.cause if report and row.watcher and report.time >= seconds_of(row.source.wanted_since) else "",
        watcher=row.watcher,
        delay_seconds=report.delay_seconds if report and is_reading else None,
        readable=report.readable if report and is_reading else None,
        picture_time=report.picture_time if report else None,
        catches=None if is_watcher else len(ledger.catches.get(row.source.feed, ())),
        came_back=None if is_watcher else bool(restream and restream.effect == "came-back"),
        restream=restream,
        seen=any(each.sighting for each in addresses.of_source(row)),
    )
