"""A replica's copy of an event's revocation list, for edges that need the whole list.

The copy is read from Redis once and then updated from the changes, so more edges add no load on Redis.
"""

import asyncio
import json
from collections.abc import Callable, Iterable

import numpy as np

from tracer_service.service.runtime.replica.context import Context
from tracer_service.service.store.event import Event
from tracer_service.service.store.users import revocations
from tracer_service.service.store.users.revocations import ID_LENGTH

# An id's bucket is its first three hex digits. The edge keeps a file for each.
BUCKETS = 4096
# Half of the largest reply that the edge's nginx accepts.
_PAGE_BYTES = 2 << 20


class RevocationList:
    def __init__(self, context: Context, event: Event) -> None:
        self._db, self._event = context.db, event
        # Each bucket is one string of its ids, sorted and concatenated.
        self._buckets = [""] * BUCKETS
        self._position = self._revision = ""
        self._json: tuple[str, bytes] = ("", b"")
        self._reading = asyncio.Lock()
        # The event loop holds only weak references to tasks, so keep strong ones here.
        self._updates: set[asyncio.Task[None]] = set()

    def keep_ready(self, position: str) -> None:
        """Start updating to `position` in the background, so that a new edge does not have to wait for Redis."""
        if position != self._position and not self._updates:
            self._start_update()

    async def page(self, first: int, patience: float) -> list[str]:
        """Return up-to-date buckets, starting at `first`.

        Return [] if the update takes longer than `patience` seconds.
        """
        update = self._start_update()
        await asyncio.wait([update], timeout=patience)
        if not update.done():
            return []
        update.result()
        end, size = first, 0
        while end < BUCKETS and size < _PAGE_BYTES:
            size, end = size + len(self._buckets[end]), end + 1
        return self._buckets[first:end]

    async def as_json(self) -> tuple[str, bytes]:
        """Return the current revision, and the list as a JSON array."""
        await self._update()
        async with self._reading:
            if self._json[0] != self._position:
                self._json = self._position, await asyncio.to_thread(self._encode)
            return self._revision, self._json[1]

    def _encode(self) -> bytes:
        # Encode one bucket at a time. A single call for a million ids would hold the GIL and stall the event loop.
        parts = (json.dumps(_ids(each), separators=(",", ":"))[1:-1] for each in self._buckets if each)
        return f"[{','.join(parts)}]".encode()

    def _start_update(self) -> asyncio.Task[None]:
        self._updates.add(update := asyncio.create_task(self._update()))
        update.add_done_callback(self._forget)
        return update

    def _forget(self, update: asyncio.Task[None]) -> None:
        self._updates.discard(update)
        # Retrieve the exception so that asyncio does not log it. The next request will hit the same error and report
        # it.
        if not update.cancelled():
            update.exception()

    async def _update(self) -> None:
        async with self._reading:
            while True:
                changes = await revocations.changes(self._db, self._event, self._position)
                if not changes.follows:
                    self._buckets, self._position = await self._read_whole(), changes.position
                    continue
                self._apply(changes.revoked, set.add)
                self._apply(changes.restored, set.discard)
                self._position, self._revision = changes.position, changes.revision
                if changes.more:
                    continue
                if sum(map(len, self._buckets)) == changes.size * ID_LENGTH:
                    return
                # The size is wrong, so read the list again: a scan that spans a failover can miss ids.
                self._position, self._json = "", ("", b"")

    async def _read_whole(self) -> list[str]:
        batches = [ids async for ids in revocations.scan(self._db, self._event)]
        return await asyncio.to_thread(_in_buckets, b"".join(batches))

    def _apply(self, ids: Iterable[str], change: Callable[[set[str], str], None]) -> None:
        for each in ids:
            members = set(_ids(self._buckets[_bucket_of(each)]))
            change(members, each)
            self._buckets[_bucket_of(each)] = "".join(sorted(members))


class RevocationLists:
    def __init__(self, context: Context) -> None:
        self._context = context
        self._by_event: dict[str, RevocationList] = {}

    def of(self, event: Event) -> RevocationList:
        if event.uid not in self._by_event:
            existing = {item.event.uid for item in self._context.inventory.latest}
            self._by_event = {uid: each for uid, each in self._by_event.items() if uid in existing}
            self._by_event[event.uid] = RevocationList(self._context, event)
        return self._by_event[event.uid]


def _in_buckets(joined: bytes) -> list[str]:
    ids = np.frombuffer(joined, f"S{ID_LENGTH}")
    # Sort by the first eight digits as an integer, which is fast and leaves little for the exact sort to do.
    ids = np.sort(ids[np.argsort(np.frombuffer(joined, ">u8")[:: ID_LENGTH // 8])], kind="stable")
    ids = np.delete(ids, np.flatnonzero(ids[1:] == ids[:-1]))
    starts = np.searchsorted(ids, [b"%03x" % bucket for bucket in range(1, BUCKETS)])
    return [bucket.tobytes().decode() for bucket in np.split(ids, starts)]


def _bucket_of(revocation_id: str) -> int:
    return int(revocation_id[:3], 16)


def _ids(bucket: str) -> list[str]:
    return [bucket[at : at + ID_LENGTH] for at in range(0, len(bucket), ID_LENGTH)]
