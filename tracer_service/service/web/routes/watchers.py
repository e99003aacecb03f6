"""Watchers' check-ins: a watcher reports on its sources, and is told which sources to read."""

import time
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from itertools import islice, takewhile
from typing import Annotated

from fastapi import APIRouter, Path
from pydantic import BaseModel, Field

from tracer_service.errors import UserError
from tracer_service.protocol.reports import MOST_KEY_PROBLEMS, MOST_SOURCES, Phase
from tracer_service.service.runtime.queries.source_leases import SourceLeases
from tracer_service.service.runtime.replica.context import Context
from tracer_service.service.runtime.replica.loops import paced
from tracer_service.service.store.event import Event
from tracer_service.service.store.sources import directory, reports, watchers
from tracer_service.service.store.sources.directory import Source
from tracer_service.service.store.sources.reports import Picture, Report, Sighting
from tracer_service.service.store.sources.watchers import Watcher
from tracer_service.service.web.callers import Role
from tracer_service.service.web.dependencies import TheContext, allow
from tracer_service.service.web.indexes import Indexes, TheIndexes
from tracer_service.service.web.schemas import Body
from tracer_service.system.pirate_addresses import LONGEST_ADDRESS, PirateAddress

router = APIRouter(tags=["sources"], dependencies=[allow(Role.WATCHER)])
WatcherName = Annotated[str, Path(pattern=r"^[A-Za-z0-9_-]{1,100}$")]
# Every JPEG file starts with these characters in base64.
Jpeg = Annotated[str, Field(pattern=r"^/9j/[A-Za-z0-9+/]*={0,2}$", max_length=64_000)]
# A catch is given the picture from the next report, unless that comes too late to show the same moment.
_PICTURE_WITHIN_SECONDS = 30
_SOURCES_AT_ONCE = 50
# A stalled restream stays in the phase "reading". Its position then changes only by the check-ins' jitter.
_LEAST_PROGRESS_SECONDS = 0.4


class SourceReport(Body):
    event: str
    feed: str
    phase: Phase
    cause: str = Field(default="", max_length=500)
    delay_seconds: float | None = Field(default=None, ge=0, le=1e9)
    readable: float | None = Field(default=None, ge=0, le=1)
    pirate: Jpeg | None = None
    original: Jpeg | None = None
    found_url: str | None = Field(
        default=None,
        max_length=LONGEST_ADDRESS,
        description="The stream in a source that is a web page. Send it only to a service whose reply has `on_air`.",
    )


class KeyProblemReport(Body):
    event: str = Field(max_length=64)
    cause: str = Field(max_length=500, description="What is missing, such as a DRM key with its id, and the remedy.")


class CheckIn(Body):
    capacity: int = Field(ge=1, le=MOST_SOURCES)
    events: list[str] = Field(max_length=1000, description="The events whose originals this watcher can read.")
    reports: list[SourceReport] = Field(default=[], max_length=MOST_SOURCES)
    key_problems: list[KeyProblemReport] = Field(
        default=[], max_length=MOST_KEY_PROBLEMS, description="Send it only to a service whose reply has `on_air`."
    )


class Assignment(BaseModel):
    event: str
    feed: str
    url: str
    headers: Mapping[str, str]
    insecure: bool


class Assignments(BaseModel):
    sources: list[Assignment] = Field(description="The sources that this watcher should now read.")
    events: dict[str, str] = Field(description="The creation time of each event that has sources, by name.")
    on_air: dict[str, str] = Field(description="The same for each event that is on air, so that its keys are checked.")
    unwatched: int = Field(description="How many sources of this watcher's events nobody reads.")


@router.put("/watchers/{watcher}")
async def check_in(context: TheContext, indexes: TheIndexes, watcher: WatcherName, body: CheckIn) -> Assignments:
    """Check in, once a second. If a watcher stops calling, its leases expire and other watchers take its sources."""
    running = (item for item in context.inventory.latest if item.state.head >= 0 and not item.state.is_over)
    on_air = {item.event.name: item.event.created for item in running}
    db, reply = context.db, Assignments(sources=[], events={}, on_air=on_air, unwatched=0)
    if body.key_problems:
        await watchers.announce_problems(db, watcher, [(one.event, _printable(one.cause)) for one in body.key_problems])
    await watchers.announce(db, watcher, Watcher(body.capacity, len(body.reports), body.events))
    reported = {(each.event, each.feed): each for each in body.reports}

    async def take(leases: SourceLeases, sources: list[Source]) -> list[Source]:
        event, won = leases.event, await leases.take(watcher, sources)
        async for source in paced(won):
            address = source.address(event)
            reply.sources.append(
                Assignment(
                    event=event.name,
                    feed=source.feed,
                    url=address.url,
                    headers=address.headers,
                    insecure=address.insecure,
                )
            )
        return won

    with_sources = [each for each in await indexes.source_leases.of_open_events() if each.wanted]
    reply.events = {each.event.name: each.event.created for each in with_sources}
    readable = [each for each in with_sources if each.event.name in body.events]
    for leases in readable:
        name = leases.event.name
        own = leases.claimed_by(watcher, (feed for event, feed in reported if event == name))
        del own[body.capacity - len(reply.sources) :]
        for first in range(0, len(own), _SOURCES_AT_ONCE):
            kept = await take(leases, own[first : first + _SOURCES_AT_ONCE])
            said = [(each, reported[name, each.feed]) for each in kept if (name, each.feed) in reported]
            await _save(context, indexes, leases.event, said)
    for leases in readable:
        if leases.free and len(reply.sources) < body.capacity:
            others = {name: each for name, each in (await watchers.live(db)).items() if name != watcher}
            this = Watcher(body.capacity, len(reply.sources), body.events)
            share = watchers.share(len(leases.free), this, others, leases.event.name)
            await take(leases, [leases.wanted[feed] for feed in islice(leases.free, share)])
        reply.unwatched += len(leases.free)
    return reply


@router.delete("/watchers/{watcher}", status_code=204)
async def leave(context: TheContext, indexes: TheIndexes, watcher: WatcherName) -> None:
    """Hand this watcher's sources to the others at once."""
    indexes.source_leases.expire()
    every = await indexes.source_leases.of_open_events()
    held = [(leases.event, source.feed) for leases in every for source in leases.claimed_by(watcher, ())]
    await watchers.leave(context.db, watcher, held)
    indexes.source_leases.expire()


async def _save(context: Context, indexes: Indexes, event: Event, said: Sequence[tuple[Source, SourceReport]]) -> None:
    if not said:
        return
    earlier = await reports.of_each(context.db, event, [source.feed for source, _ in said])
    ledger, now, made = await indexes.ledgers.of(event), time.time(), []
    for (source, each), before in zip(said, earlier, strict=True):
        shown_until = before.shown_until if before else None
        if each.phase == "reading":
            shown_until = max(shown_until or 0, now - (each.delay_seconds or 0))
        picture = Picture(each.pirate, each.original, now, source.sealed) if each.pirate else None
        sighting = _sighting(source, each, before.sighting_at(source.fingerprint) if before else None, now)
        if sighting and sighting.last == now and each.found_url:
            # A pirate's page may name any address.
            with suppress(UserError):
                sighting = replace(sighting, found=directory.sealed_form(event, PirateAddress(each.found_url)))
        report = Report(
            each.phase,
            _printable(each.cause),
            now,
            each.delay_seconds,
            each.readable,
            shown_until,
            now if picture else before.picture_time if before else None,
            sighting,
        )
        recent = takewhile(
            lambda catch: now - catch[0] < _PICTURE_WITHIN_SECONDS, reversed(ledger.catches.get(source.feed, []))
        )
        kept = [notice for _, notice in recent]
        if picture and picture.original and each.phase in ("reading", "no-mark"):
            kept.append(reports.sighting_id(each.phase, source.fingerprint))
        made.append((source.feed, report, picture, kept))
    await reports.save(context.db, event, made)


def _sighting(source: Source, said: SourceReport, before: Sighting | None, now: float) -> Sighting | None:
    if said.phase == "reading":
        position = now - (said.delay_seconds or 0)
        if before and before.position and abs(position - before.position) < _LEAST_PROGRESS_SECONDS:
            return before
        return Sighting(source.fingerprint, before.first if before else now, now, True, position)
    # Once the mark has been read, "no-mark" is most often the frozen last picture of a restream that was cut off.
    if said.phase == "no-mark" and not (before and before.marked):
        return Sighting(source.fingerprint, before.first if before else now, now, False)
    return before


def _printable(text: str) -> str:
    return "".join(filter(str.isprintable, text))
