"""Uploaded recordings. The file is in Redis, where every replica can give it to a watcher, until it has been read."""

import hashlib
import json
import re
import secrets
from collections.abc import AsyncIterator
from contextlib import suppress
from dataclasses import dataclass, replace

from tracer_service.protocol.reports import LARGEST_RECORDING
from tracer_service.service.store.connection.database import Database
from tracer_service.service.store.errors import Conflict, NotFound, StoreUnavailable
from tracer_service.service.store.event import Event, now
from tracer_service.service.store.sources import tasks
from tracer_service.service.store.sources.tasks import Progress, Task

MOST_RECORDINGS = 1000
# A file that no watcher has read by then is deleted.
KEPT_SECONDS = 24 * 3600
_CHUNK_BYTES, _UPLOAD_SECONDS = 1 << 20, 600
# Files stop short of Redis's limit, because a full Redis would stop the tracing of a live match.
_MOST_OF_MAXMEMORY = 0.8

_APPEND = """
local memory = redis.pcall('INFO', 'memory')
if type(memory) == 'string' then
  local most = tonumber(string.match(memory, '\\nmaxmemory:(%d+)') or 0)
  if most > 0 and string.match(memory, 'used_memory:(%d+)') + #ARGV[1] > most * ARGV[3] then return 0 end
end
local count = redis.call('RPUSH', KEYS[1], ARGV[1])
redis.call('EXPIRE', KEYS[1], ARGV[2])
return count
"""
_ADD = """
if redis.call('EXISTS', KEYS[1]) == 0 then return 0 end
if (redis.call('HGET', KEYS[2], ARGV[1]) or '') ~= ARGV[2] then return 1 end
redis.call('RENAME', KEYS[4], KEYS[5])
redis.call('EXPIRE', KEYS[5], ARGV[5])
redis.call('HSET', KEYS[2], ARGV[1], ARGV[3])
redis.call('HSET', KEYS[3], ARGV[1], ARGV[4])
return 1
"""
_FINISH = """
if redis.call('HDEL', KEYS[2], ARGV[1]) == 1 then redis.call('HSET', KEYS[1], ARGV[1], ARGV[2]) end
redis.call('UNLINK', KEYS[3])
"""


@dataclass(frozen=True)
class Recording:
    # It depends only on the file's content.
    id: str
    feed: str
    name: str
    size: int
    added: str
    by: str
    # How many detections the feed had when the recording was added.
    logged_before: int
    finished: str | None = None
    # As in `Progress`, once it has finished.
    cause: str = ""
    read: int = 0
    published: int = 0


async def of_event(db: Database, event: Event) -> list[Recording]:
    """Oldest first."""
    found = (Recording(**json.loads(stored)) for stored in await db.call_batched("HVALS", event.keys.recordings))
    return sorted(found, key=lambda each: (each.added, each.id))


async def feeds_of(db: Database, event: Event) -> set[str]:
    return {each.feed for each in await of_event(db, event)}


async def add(db: Database, event: Event, content: AsyncIterator[bytes], described: Recording) -> Recording:
    """Store a file, and have it read. `described` lacks the id and the size. The same file again is read again."""
    known, waiting = await of_event(db, event), await tasks.of_event(db, event)
    if len(known) >= MOST_RECORDINGS:
        raise Conflict(f"event {event.name} has reached the limit of {MOST_RECORDINGS:,} recordings")
    draft, keys = event.keys.recording(f"draft-{secrets.token_hex(8)}"), event.keys
    try:
        room = LARGEST_RECORDING - sum(each.size for each in known if each.id in waiting)
        size, digest = await _store(db, draft, content, room)
        recording = replace(described, id=event.opaque_id(f"recording {digest}"), size=size)
        stored = await db.call("HGET", keys.recordings, recording.id)
        if earlier := stored and Recording(**json.loads(stored)):
            _check_repeat(earlier, recording.feed)
            if recording.id in await tasks.of_event(db, event) and earlier.feed == recording.feed:
                return Recording(**json.loads(stored))
        places = [keys.state, keys.recordings, keys.tasks, draft, keys.recording(recording.id)]
        values = json.dumps(vars(recording)), Task(recording.id, "recording", recording.feed).as_json(), KEPT_SECONDS
        if not await db.run_durably(_ADD, places, recording.id, stored or "", *values):
            raise event.gone()
        return recording
    finally:
        with suppress(StoreUnavailable):
            await db.call("UNLINK", draft)


def _check_repeat(earlier: Recording, feed: str) -> None:
    """Somebody who has seen the scores must not regroup the recordings; see docs/background/guarantee.md."""
    if earlier.feed != feed and (earlier.read or not earlier.finished):
        raise Conflict(
            f"this file has already been added to feed {earlier.feed}. It cannot count in a second feed, because "
            "recordings that are regrouped after a look at the scores can convict an innocent user"
        )


async def _store(db: Database, key: str, content: AsyncIterator[bytes], room: int) -> tuple[int, str]:
    size, digest, chunks = 0, hashlib.sha256(), 0
    async for chunk in _in_chunks(content):
        if not size and b"\0" not in chunk and re.match(rb"(\xef\xbb\xbf)?\s*(#EXTM3U|<[?!a-zA-Z]|https?://)", chunk):
            raise Conflict("this file is a playlist, a list or a web page, and not video; add its address as a source")
        if (size := size + len(chunk)) > room:
            raise Conflict(
                f"the recordings that wait to be read may hold {LARGEST_RECORDING >> 20} MiB together; "
                "upload this one once a watcher has read the others"
            )
        digest.update(chunk)
        if not (stored := await db.run(_APPEND, [key], chunk, _UPLOAD_SECONDS, _MOST_OF_MAXMEMORY)):
            raise Conflict("Redis has too little free memory for this file; raise its maxmemory, or use `tracer watch`")
        if stored != (chunks := chunks + 1):
            raise StoreUnavailable("Redis lost a part of the upload; upload the file again")
    if not size:
        raise Conflict("the file is empty")
    return size, digest.hexdigest()


async def _in_chunks(content: AsyncIterator[bytes]) -> AsyncIterator[bytes]:
    held = bytearray()
    async for piece in content:
        held += piece
        while len(held) >= _CHUNK_BYTES:
            yield bytes(held[:_CHUNK_BYTES])
            del held[:_CHUNK_BYTES]
    if held:
        yield bytes(held)


async def find(db: Database, event: Event, recording: str) -> Recording:
    if not (stored := await db.call_batched("HGET", event.keys.recordings, recording)):
        raise NotFound(f"event {event.name} has no recording {recording!r:.80}")
    return Recording(**json.loads(stored))


async def has_content(db: Database, event: Event, recording: Recording) -> bool:
    return bool(await db.call_batched("EXISTS", event.keys.recording(recording.id)))


async def content_of(db: Database, event: Event, recording: Recording) -> AsyncIterator[bytes]:
    for index in range(-(-recording.size // _CHUNK_BYTES)):
        yield await db.call("LINDEX", event.keys.recording(recording.id), index) or b""


async def finish(db: Database, event: Event, recording: Recording, progress: Progress) -> None:
    ended = replace(recording, finished=now(), cause=progress.cause, read=progress.read, published=progress.published)
    keys = [event.keys.recordings, event.keys.tasks, event.keys.recording(recording.id)]
    await db.run_durably(_FINISH, keys, recording.id, json.dumps(vars(ended)))
