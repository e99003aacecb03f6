"""Backing up an event as JSON Lines, and restoring it into a store of any topology or version.

The first line describes the event, with its key still encrypted. Later lines hold the contents of its Redis keys, named
relative to the event. The last line is a checksum of all the others. Columns and snapshots are left out, because they
can be derived again.
"""

import asyncio
import hashlib
import json
import re
import struct
from base64 import b64decode, b64encode
from collections.abc import AsyncIterator, Sequence
from dataclasses import asdict
from typing import Any

from tracer_service.errors import UserError
from tracer_service.service.store.catalogue import Blueprint, Catalogue, check_format
from tracer_service.service.store.connection.database import Database, text_map
from tracer_service.service.store.encryption import encrypt
from tracer_service.service.store.errors import Conflict, NotFound
from tracer_service.service.store.event import Event, Feed, read_state
from tracer_service.service.store.feeds import feed_log
from tracer_service.service.store.feeds.status import parse_status, status_of
from tracer_service.service.store.users import deliveries, lost_reissues, rollbacks, roster
from tracer_service.tracing.code.supplied import MatrixCode
from tracer_service.tracing.feed.detection import Detection
from tracer_service.tracing.feed.log import Entry, Position, chapter_of

KIND = "tracer-backup"
# The version of the lines, whereas `format` is that of the data in them. In version 1, the pictures were in `parts`.
_LAYOUT = 2
_USERS_PER_LINE, _PICTURES_PER_LINE = 20_000, 20
_PICTURE_PARTS = ("pictures", "catch_pictures")

# For each type of key: the command that reads all of it, and the one that writes it back.
_COMMANDS = {
    "hash": (["HGETALL"], "HSET"),
    "list": (["LRANGE", 0, -1], "RPUSH"),
    "set": (["SMEMBERS"], "SADD"),
    "string": (["GET"], "SET"),
    "length": (["LLEN"], ""),
}
_EVENT_PARTS = {
    "state": "hash",
    "feeds": "hash",
    "standings": "hash",
    "revoked": "set",
    "actions": "list",
    "accusations": "list",
    "notices": "list",
    "dropped": "hash",
    "refusals": "list",
    "sources": "hash",
    "source_reports": "hash",
    "recordings": "hash",
    "drills": "hash",
}
# The names of journals and openings may end in a chapter number, as their keys do.
_FEED_PARTS = {"state": "hash", "marks": "list", "clock": "list", "journal": "string", "opening": "hash"}
_PART_NAME = re.compile(r"([a-z]+)(:[0-9]+)?")
_READ_TOGETHER = """
local parts = {}
for i, key in ipairs(KEYS) do
  local command = cjson.decode(ARGV[i])
  parts[i] = redis.call(command[1], key, unpack(command, 2)) or {}
end
return parts
"""
_ADD = "for i = 2, #ARGV, 1000 do redis.call(ARGV[1], KEYS[1], unpack(ARGV, i, math.min(i + 999, #ARGV))) end"
_REPLACE = f"redis.call('DEL', KEYS[1]) {_ADD}"


class BackupError(UserError):
    """A backup that is malformed, cut short or altered."""


async def export(catalogue: Catalogue, event: Event) -> AsyncIterator[bytes]:
    checksum = hashlib.sha256()
    async for part in _parts(catalogue, event):
        line = json.dumps(part, separators=(",", ":")).encode()
        checksum.update(line)
        yield line + b"\n"
    yield json.dumps({"sha256": checksum.hexdigest()}).encode() + b"\n"


async def _parts(catalogue: Catalogue, event: Event) -> AsyncIterator[dict[str, Any]]:
    """The backup's lines. Data is read after whatever refers to it, so a live event's backup is consistent."""
    db = catalogue.db
    header = {"kind": KIND, "layout": _LAYOUT, **catalogue.describe(event)}
    if isinstance(event.code, MatrixCode):
        header["code"] = b64encode(encrypt(event.key, event.code.to_bytes(), "the supplied code")).decode()
    yield header
    for feed in (await read_state(db, event)).feeds.values():
        async for parts in _feed_parts(db, feed):
            yield {"feed": feed.number, "parts": _encoded(parts)}
        position = Position()
        while entries := await feed_log.read(db, feed, position):
            yield {"feed": feed.number, "log": [asdict(entry) for entry in entries]}
            position = Position(entries[-1].id)
    # Leave out users who are enrolled after this read, because the state read here may not account for their rows.
    parts = await _read_together(db, event.keys.prefix, _EVENT_PARTS | {"users": "length"}, [*_EVENT_PARTS, "users"])
    enrolled, skipped = int(parts.pop("users")[0]), json.loads(text_map(parts["state"]).get("skipped", "[]"))
    for first in range(0, enrolled, _USERS_PER_LINE):
        users = await db.call("LRANGE", event.keys.users, first, min(first + _USERS_PER_LINE, enrolled) - 1)
        yield {"users": [user.decode() for user in users], "skipped": skipped}
    for name in _PICTURE_PARTS:
        async for page in db.hash_pages(event.keys.prefix + name, size=_PICTURES_PER_LINE):
            yield {"pictures": _encoded({name: [each for pair in page.items() for each in pair]})}
    if not parts["state"] or not await db.call("EXISTS", event.keys.state):
        raise event.gone()
    yield {"parts": await asyncio.to_thread(_encoded, parts)}


async def _feed_parts(db: Database, feed: Feed) -> AsyncIterator[dict[str, list[bytes]]]:
    """A feed's record. Finished chapters never change; the current one is read atomically with the state."""
    keys, chapter = feed.keys, 0
    while True:
        names = [key.removeprefix(keys.prefix) for key in (keys.journal(chapter), keys.opening(chapter))]
        if chapter == chapter_of(feed.event.scheme, (await status_of(db, feed)).steps):
            parts = await _read_together(db, keys.prefix, _FEED_PARTS, ["state", "marks", "clock", *names])
            if chapter == chapter_of(feed.event.scheme, parse_status(parts["state"], None, 0).steps):
                yield parts
                return
        yield await _read_together(db, keys.prefix, _FEED_PARTS, names)
        chapter += 1


async def _read_together(
    db: Database, prefix: str, types: dict[str, str], names: Sequence[str]
) -> dict[str, list[bytes]]:
    commands = (json.dumps(_COMMANDS[_type_of(name, types)][0]) for name in names)
    found = await db.run(_READ_TOGETHER, [prefix + name for name in names], *commands)
    return {name: part if isinstance(part, list) else [part] for name, part in zip(names, found, strict=True)}


def _type_of(name: str, types: dict[str, str]) -> str:
    named = _PART_NAME.fullmatch(name)
    return types[named[1] if named else name]


def _encoded(parts: dict[str, list[bytes]]) -> dict[str, list[str]]:
    return {name: [b64encode(value).decode() for value in values] for name, values in parts.items()}


async def describe(lines: AsyncIterator[bytes]) -> tuple[dict[str, Any], AsyncIterator[dict[str, Any]]]:
    """The backup's header, and an iterator over its other lines that raises at the end if the checksum is wrong."""
    parts = _checked(lines)
    header = await anext(parts, None)
    if not header or header.get("kind") != KIND:
        raise BackupError("this is not a tracer backup")
    check_format(header.get("format"), "the backup")
    if header.get("layout", 1) not in range(1, _LAYOUT + 1):
        raise BackupError(f"the backup has layout {header['layout']!r:.20}, but this tracer reads up to {_LAYOUT}")
    return header, parts


def unlock(catalogue: Catalogue, header: dict[str, Any], master_key: bytes | None) -> Blueprint:
    """Decrypt the header. Pass `master_key` if the backup was made under another master key than this store's."""
    try:
        return catalogue.unlock(header, master_key)
    except (KeyError, TypeError, ValueError) as error:
        raise BackupError(f"the backup's first line is malformed: {error!r}") from None


async def restore(
    catalogue: Catalogue,
    blueprint: Blueprint,
    header: dict[str, Any],
    parts: AsyncIterator[dict[str, Any]],
    enrolled_since: int | None = None,
) -> Event:
    """`enrolled_since` is an upper bound on the users enrolled after the backup was taken, if the operator has one."""
    try:
        await catalogue.find(blueprint.name, durably=True)
    except NotFound:
        pass
    else:
        raise Conflict(f"event {blueprint.name} exists already; delete it first")
    try:
        supplied = blueprint.supplied_code(b64decode(header["code"])) if blueprint.settings.own_code else None
        async with catalogue.building(blueprint, supplied) as event:
            async for part in parts:
                await _restore_part(catalogue.db, event, part)
            await rollbacks.after_restore(catalogue.db, event, enrolled_since)
            await lost_reissues.repeat(catalogue.db, event)
            await deliveries.forget_drops_to_resend(catalogue.db, event)
    except BackupError:
        raise
    except (KeyError, TypeError, AttributeError, ValueError, IndexError, struct.error) as error:
        raise BackupError(f"the backup is malformed: {error!r}") from None
    return event


async def _restore_part(db: Database, event: Event, part: dict[str, Any]) -> None:
    feed = Feed(event, "", int(part["feed"])) if "feed" in part else None
    if "users" in part:
        await roster.restore(db, event, part["users"], part.get("skipped", []))
    elif "pictures" in part:
        for name in part["pictures"].keys() & _PICTURE_PARTS:
            await db.run_durably(_ADD, [event.keys.prefix + name], "HSET", *map(b64decode, part["pictures"][name]))
    elif feed and "log" in part:
        entries = [
            Entry(**entry | {"detections": tuple(Detection(**each) for each in entry["detections"])})
            for entry in part["log"]
        ]
        position = (await status_of(db, feed)).position
        await feed_log.append(db, feed, entries, entries[-1].id, sum(position.traced_of(entry) for entry in entries))
    else:
        event_parts = _EVENT_PARTS | dict.fromkeys(_PICTURE_PARTS, "hash")
        prefix, types = (feed.keys.prefix, _FEED_PARTS) if feed else (event.keys.prefix, event_parts)
        for name, values in part["parts"].items():
            await db.run_durably(
                _REPLACE, [prefix + name], _COMMANDS[_type_of(name, types)][1], *map(b64decode, values)
            )
        if feed and "state" in part["parts"]:
            # The backed-up `logged` may not match the backed-up log, which can be trimmed or newer. Reset it to the
            # traced count; restoring the log then adds the untraced detections.
            await db.call("HSET", feed.keys.state, "logged", sum((await status_of(db, feed)).outcomes.values()))


async def _checked(lines: AsyncIterator[bytes]) -> AsyncIterator[dict[str, Any]]:
    checksum = hashlib.sha256()
    async for line in lines:
        try:
            part = json.loads(line)
        except (ValueError, RecursionError):
            part = None
        if not isinstance(part, dict):
            raise BackupError("the backup is damaged, or this is not a tracer backup")
        if "sha256" in part:
            if part["sha256"] != checksum.hexdigest():
                raise BackupError("the backup is damaged: its checksum does not match")
            return
        checksum.update(line)
        yield part
    raise BackupError("the backup is cut short")
