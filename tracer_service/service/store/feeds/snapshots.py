"""Snapshots of a feed's screens, in checksummed chunks. They only make recovery faster, so losing one is safe."""

import asyncio
import json
import secrets
import zlib
from collections.abc import Iterator
from contextlib import suppress

import numpy as np

from tracer_service.service.store.connection.database import Database
from tracer_service.service.store.errors import Damaged, Fenced, StoreUnavailable
from tracer_service.service.store.event import Feed
from tracer_service.service.store.feeds.status import FeedStatus
from tracer_service.tracing.feed.tracer import Checkpoint
from tracer_service.tracing.kernels.arrays import Array

# Raise this when any screen's layout or meaning changes. A snapshot of another version is rebuilt from the record.
VERSION = 1
# Just under 1 MiB, because Redis's allocator would round a full MiB plus its header up by a quarter.
CHUNK = (1 << 20) - 64
# A draft expires, in case its writer is killed.
_DRAFT_SECONDS = 60
_PARKED_SECONDS = 24 * 3600

_INSTALL_DRAFT = """
if redis.call('GET', KEYS[1]) ~= ARGV[1] then return 0 end
if redis.call('EXISTS', KEYS[2]) == 1 then
  redis.call('UNLINK', KEYS[3])
  redis.call('RENAME', KEYS[2], KEYS[3])
  redis.call('PERSIST', KEYS[3])
end
return 1
"""


async def save(db: Database, feed: Feed, holder: str, checkpoint: Checkpoint) -> None:
    """Write a draft, and then swap it in. The previous snapshot remains until the new one is complete."""
    draft = f"{feed.keys.snapshot}:{secrets.token_hex(4)}"

    async def write(field: int | str, value: memoryview | str) -> None:
        await db.many([("HSET", draft, field, value), ("EXPIRE", draft, _DRAFT_SECONDS)])

    try:
        for index, chunk in enumerate(_chunks(checkpoint.arrays)):
            await write(index, chunk)
        manifest = {
            "version": VERSION,
            "steps": checkpoint.steps,
            "marks": checkpoint.milestones,
            "arrays": {name: (array.dtype.str, array.shape) for name, array in checkpoint.arrays.items()},
            "checksum": await asyncio.to_thread(_checksum, checkpoint),
        }
        await write("manifest", json.dumps(manifest))
        if not await db.run(_INSTALL_DRAFT, [feed.keys.lease, draft, feed.keys.snapshot], holder):
            raise Fenced(f"feed {feed.name} has another owner")
    except (StoreUnavailable, Fenced):
        # Free the draft at once: if Redis is out of memory, the log needs the space.
        with suppress(StoreUnavailable):
            await db.call("UNLINK", draft)
        raise


async def load(db: Database, feed: Feed, status: FeedStatus) -> Checkpoint | None:
    key = feed.keys.snapshot
    if (stored := await db.call("HGET", key, "manifest")) is None:
        return None
    try:
        manifest = json.loads(stored)
        if manifest["version"] != VERSION:
            return None
        arrays = {name: np.empty(shape, dtype) for name, (dtype, shape) in manifest["arrays"].items()}
        for index, chunk in enumerate(_chunks(arrays)):
            chunk[:] = await db.call("HGET", key, index)
        checkpoint = Checkpoint(manifest["steps"], manifest["marks"], arrays)
        intact = await asyncio.to_thread(_checksum, checkpoint) == manifest["checksum"]
    except (ValueError, KeyError, TypeError, AttributeError, MemoryError):
        intact = False
    if not intact or checkpoint.steps > status.steps or checkpoint.milestones > status.milestones:
        raise Damaged(f"the snapshot of feed {feed.name} is damaged")
    return checkpoint


async def discard(db: Database, feed: Feed) -> None:
    await db.call("UNLINK", feed.keys.snapshot)


async def let_expire(db: Database, feed: Feed) -> None:
    """Expire the snapshot of a feed that may never resume. If it resumes later, it is rebuilt from the record."""
    await db.call("EXPIRE", feed.keys.snapshot, _PARKED_SECONDS)


def _chunks(arrays: dict[str, Array]) -> Iterator[memoryview]:
    for array in arrays.values():
        flat = array.reshape(-1).view(np.uint8).data
        for first in range(0, len(flat), CHUNK):
            yield flat[first : first + CHUNK]


def _checksum(checkpoint: Checkpoint) -> int:
    layout = [(name, array.dtype.str, array.shape) for name, array in checkpoint.arrays.items()]
    checksum = zlib.crc32(json.dumps([checkpoint.steps, checkpoint.milestones, layout]).encode())
    for chunk in _chunks(checkpoint.arrays):
        checksum = zlib.crc32(chunk, checksum)
    return checksum
