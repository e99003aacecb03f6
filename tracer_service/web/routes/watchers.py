"""Watchers' check-ins: a watcher reports on its sources, and is told which sources to read."""

import time
from collections.abc import Mapping, Sequence
from typing import Annotated

from fastapi import APIRouter, Path
from pydantic import BaseModel, Field

from tracer_service.runtime.queries import source_table
from tracer_service.runtime.replica.context import Context
from tracer_service.source_phase import Phase
from tracer_service.store.event import Event
from tracer_service.store.sources import directory, reports, watchers
from tracer_service.store.sources.directory import MOST_SOURCES, Source
from tracer_service.store.sources.reports import Picture, Report
from tracer_service.store.sources.watchers import Watcher
from tracer_service.web.callers import Role
from tracer_service.web.dependencies import TheContext, allow
from tracer_service.web.indexes import Indexes, TheIndexes
from tracer_service.web.schemas import Body

router = APIRouter(tags=["sources"], dependencies=[allow(Role.WATCHER)])
WatcherName = Annotated[str, Path(pattern=r"^[A-Za-z0-9_-]{1,100}$")]
# Every JPEG file starts with these characters in base64.
Jpeg = Annotated[str, Field(pattern=r"^/9j/[A-Za-z0-9+/]*={0,2}$", max_length=64_000)]
# A catch is given the picture from the next report, unless that comes too late to show the same moment.
_PICTURE_WITHIN_SECONDS = 30


class SourceReport(Body):
    event: str
    feed: str
    phase: Phase
    cause: str = Field(default="", max_length=500)
    delay_seconds: float | None = Field(default=None, ge=0, le=1e9)
    readable: float | None = Field(default=None, ge=0, le=1)
    pirate: Jpeg | None = None
    original: Jpeg | None = None


class CheckIn(Body):
    capacity: int = Field(ge=1, le=MOST_SOURCES)
    events: list[str] = Field(max_length=1000, description="The events whose originals this watcher can read.")
    reports: list[SourceReport] = Field(default=[], max_length=MOST_SOURCES)


class Assignment(BaseModel):
    event: str
    feed: str
    url: str
    headers: Mapping[str, str]


class Assignments(BaseModel):
    sources: list[Assignment] = Field(description="The sources that this watcher should now read.")
    events: dict[str, str] = Field(description="The creation time of each event that has sources, by name.")
    unwatched: int = Field(description="How many sources of this watcher's events nobody reads.")


@router.put("/watchers/{watcher}")
async def check_in(context: TheContext, indexes: TheIndexes, watcher: WatcherName, body: CheckIn) -> Assignments:
    """Check in, once a second. If a watcher stops calling, its leases expire and other watchers take its sources."""
    db, reply = context.db, Assignments(sources=[], events={}, unwatched=0)
    others = await watchers.announce(db, watcher, Watcher(body.capacity, len(body.reports), body.events))
    others.pop(watcher, None)
    free: list[tuple[Event, dict[str, Source], list[str]]] = []

    async def take(event: Event, sources: dict[str, Source], feeds: list[str]) -> list[str]:
        won = await watchers.hold(db, event, feeds[: body.capacity - len(reply.sources)], watcher)
        for feed in won:
            address = sources[feed].address(event)
            reply.sources.append(Assignment(event=event.name, feed=feed, url=address.url, headers=address.headers))
        return won

    for item in (each for each in context.inventory.latest if not each.state.closed):
        event, sources = item.event, await directory.of_event(db, item.event)
        if wanted := source_table.wanted(item, sources):
            reply.events[event.name] = event.created
        if not wanted or event.name not in body.events:
            continue
        holders = await watchers.holders(db, event, wanted)
        reported = {each.feed: each for each in body.reports if each.event == event.name}
        # Also reclaim unheld sources that this watcher is still reading, as happens after an outage of the service.
        own = [feed for feed in wanted if holders.get(feed, watcher if feed in reported else None) == watcher]
        kept = await take(event, sources, own)
        await _save(context, indexes, event, [(sources[feed], reported[feed]) for feed in kept if feed in reported])
        free.append((event, sources, [feed for feed in wanted if feed not in holders and feed not in kept]))
    for event, sources, feeds in free:
        share = watchers.share(len(feeds), Watcher(body.capacity, len(reply.sources), body.events), others, event.name)
        reply.unwatched += len(feeds) - len(await take(event, sources, feeds[:share]))
    return reply


@router.delete("/watchers/{watcher}", status_code=204)
async def leave(context: TheContext, watcher: WatcherName) -> None:
    """Hand this watcher's sources to the others at once."""
    events = [item.event for item in context.inventory.latest if not item.state.closed]
    held = [(event, feed) for event in events for feed in await directory.of_event(context.db, event)]
    await watchers.leave(context.db, watcher, held)


async def _save(context: Context, indexes: Indexes, event: Event, said: Sequence[tuple[Source, SourceReport]]) -> None:
    if not said:
        return
    earlier, ledger, now = await reports.of_event(context.db, event), await indexes.ledgers.of(event), time.time()
    for source, each in said:
        before = earlier.get(source.feed)
        shown_until = before.shown_until if before else None
        if each.phase == "reading":
            shown_until = max(shown_until or 0, now - (each.delay_seconds or 0))
        picture = Picture(each.pirate, each.original, now, source.sealed) if each.pirate else None
        report = Report(
            each.phase,
            "".join(filter(str.isprintable, each.cause)),
            now,
            each.delay_seconds,
            each.readable,
            shown_until,
            now if picture else before.picture_time if before else None,
        )
        catches = [notice for at, notice in ledger.catches.get(source.feed, ()) if now - at < _PICTURE_WITHIN_SECONDS]
        await reports.save(context.db, event, source.feed, report, picture, catches)
