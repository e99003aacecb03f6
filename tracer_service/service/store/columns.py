"""The code's packed columns for the segments around the head, stored so that an edge can read them with GETBIT."""

from collections.abc import Collection

from tracer_service.service.store.connection.database import Database
from tracer_service.service.store.event import Event
from tracer_service.tracing.code.keyed import padded
from tracer_service.tracing.kernels.arrays import Bits


def size(users: int) -> int:
    return padded(users) // 8


async def stored(db: Database, event: Event) -> set[int]:
    return set(map(int, await db.call("SMEMBERS", event.keys.columns)))


async def too_short(db: Database, event: Event, segments: Collection[int], users: int) -> set[int]:
    """The segments whose columns were written before the event grew, and so lack the new rows."""
    sizes = await db.many([("STRLEN", event.keys.column(segment)) for segment in segments])
    return {segment for segment, found in zip(segments, sizes, strict=True) if found < size(users)}


async def put(db: Database, event: Event, columns: dict[int, Bits]) -> None:
    await db.many([("SET", event.keys.column(segment), column[0].data) for segment, column in columns.items()])
    await db.call("SADD", event.keys.columns, *columns)


async def drop(db: Database, event: Event, segments: Collection[int]) -> None:
    await db.many([("UNLINK", event.keys.column(segment)) for segment in segments])
    await db.call("SREM", event.keys.columns, *segments)
