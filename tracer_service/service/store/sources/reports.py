"""Watchers' reports on sources: each source's state and latest picture, and a picture from the time of each catch."""

import json
from collections.abc import Sequence
from dataclasses import dataclass

from tracer_service.protocol.reports import Phase
from tracer_service.service.store.connection.database import Database, script, text_map
from tracer_service.service.store.event import Event

_SAVE = """
if redis.call('HEXISTS', KEYS[1], ARGV[1]) == 0 then return end
redis.call('HSET', KEYS[2], ARGV[1], ARGV[2])
if ARGV[3] ~= '' then redis.call('HSET', KEYS[3], ARGV[1], ARGV[3]) end
local picture = #ARGV > 3 and redis.call('HGET', KEYS[3], ARGV[1])
if picture then for i = 4, #ARGV do redis.call('HSETNX', KEYS[4], ARGV[i], picture) end end
"""


@dataclass(frozen=True)
class Sighting:
    """When one address was first and last seen to play the programme, in seconds since the epoch."""

    fingerprint: str
    first: float
    last: float
    # Whether the mark was read there.
    marked: bool
    # When the origin published the video that was playing at `last`, if that is known.
    position: float | None = None
    # If the address is a web page: the stream that it played at `last`, encrypted like `Source.sealed`.
    found: str | None = None


@dataclass(frozen=True)
class Report:
    """Times are in seconds since the epoch."""

    phase: Phase
    cause: str
    time: float
    delay_seconds: float | None
    # The share of the latest segments whose mark could be read.
    readable: float | None
    # When the origin published the newest video that this source has been seen to show.
    shown_until: float | None
    picture_time: float | None
    sighting: Sighting | None = None

    def sighting_at(self, fingerprint: str) -> Sighting | None:
        return self.sighting if self.sighting and self.sighting.fingerprint == fingerprint else None


@dataclass(frozen=True)
class Picture:
    """Two small JPEG files, in base64."""

    pirate: str
    original: str | None
    time: float
    # The source's address at that time, encrypted like `Source.sealed`.
    sealed: str


async def of_event(db: Database, event: Event) -> dict[str, Report]:
    stored = text_map(await db.run("return redis.call('HGETALL', KEYS[1])", [event.keys.source_reports]))
    return {feed: _report(report) for feed, report in stored.items()}


async def of_each(db: Database, event: Event, feeds: Sequence[str]) -> list[Report | None]:
    found = await db.call_batched("HMGET", event.keys.source_reports, *feeds)
    return [_report(stored) if stored else None for stored in found]


async def save(db: Database, event: Event, made: Sequence[tuple[str, Report, Picture | None, list[str]]]) -> None:
    """Store each feed's report and picture. Each comes with ids, such as those of recent notices, to keep it under."""
    keys = [event.keys.sources, event.keys.source_reports, event.keys.pictures, event.keys.catch_pictures]
    await db.many(
        [
            script(
                _SAVE,
                keys,
                feed,
                json.dumps(report, default=vars),
                json.dumps(vars(picture)) if picture else "",
                *catches,
            )
            for feed, report, picture, catches in made
        ]
    )


async def pictured(db: Database, event: Event) -> tuple[set[str], set[str]]:
    """The feeds that have a latest picture, and the ids of the notices that have a picture."""
    feeds, notices = await db.many([("HKEYS", event.keys.pictures), ("HKEYS", event.keys.catch_pictures)])
    return set(map(bytes.decode, feeds)), set(map(bytes.decode, notices))


async def latest_picture(db: Database, event: Event, feed: str) -> Picture | None:
    return _picture(await db.call_batched("HGET", event.keys.pictures, feed))


async def catch_picture(db: Database, event: Event, notice_id: str) -> Picture | None:
    return _picture(await db.call_batched("HGET", event.keys.catch_pictures, notice_id))


def sighting_id(phase: Phase, fingerprint: str) -> str:
    """The id under which the first picture of an address in this phase is kept, among the pictures of catches."""
    return f"{phase} {fingerprint}"


def _report(stored: str | bytes) -> Report:
    fields = json.loads(stored)
    sighting = fields.pop("sighting", None)
    return Report(**fields, sighting=sighting and Sighting(**sighting))


def _picture(stored: bytes | None) -> Picture | None:
    return Picture(**json.loads(stored)) if stored else None
