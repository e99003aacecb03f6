"""Each feed's log: a Redis stream of detections, each entry stamped with the event's state at the time."""

import json
import struct
from collections.abc import Sequence
from enum import IntEnum

from tracer_service.service.store.connection.database import Database
from tracer_service.service.store.event import Feed, now
from tracer_service.tracing.feed.detection import Detection
from tracer_service.tracing.feed.log import Entry, Position
from tracer_service.tracing.feed.record import ERASURE, stored_symbol, symbol_of

# Entries are read whole, so this bounds what a worker holds in memory.
ENTRY_SIZE = 250
ENTRIES_PER_READ = 40
_DETECTION = struct.Struct("<IBd")

_APPEND = """
local last, retired = unpack(redis.call('HMGET', KEYS[1], 'last_append', 'retired'))
if last ~= ARGV[1] then
  if retired and ARGV[4] == '*' then return 2 end
  for i = 4, #ARGV, 4 do
    redis.call('XADD', KEYS[2], ARGV[i], 'stamp', ARGV[i + 1], 'detections', ARGV[i + 2], 'mixes', ARGV[i + 3])
  end
  if redis.call('HEXISTS', KEYS[1], 'logged') == 0 then redis.call('HSET', KEYS[1], 'first_detection', ARGV[3]) end
  redis.call('HINCRBY', KEYS[1], 'logged', ARGV[2])
  redis.call('HSET', KEYS[1], 'last_append', ARGV[1], 'last_detection', ARGV[3])
end
return redis.call('EXISTS', KEYS[3])
"""
_RETIRE = "redis.call('HSETNX', KEYS[1], 'retired', ARGV[1]) if ARGV[2] == '1' then redis.call('UNLINK', KEYS[2]) end"


class Appended(IntEnum):
    WITHOUT_OWNER = 0
    WITH_OWNER = 1
    REFUSED_AS_RETIRED = 2


async def append(db: Database, feed: Feed, entries: Sequence[Entry], token: str, traced: int = 0) -> Appended:
    """Append entries to the log. Repeating the latest append with the same `token` adds nothing.

    For a restore, the entries already have ids, and `traced` is how many of their detections are already counted.
    """
    encoded = [part for entry in entries for part in (entry.id or "*", _stamp(entry), *_pack(feed, entry.detections))]
    count, keys = sum(len(entry.detections) for entry in entries) - traced, feed.keys
    arguments = token, count, entries[-1].received, *encoded
    return Appended(await db.run_durably(_APPEND, [keys.state, keys.log, keys.lease], *arguments))


async def retire(db: Database, feed: Feed, traced: bool) -> None:
    """Refuse further appends. The snapshot is deleted only if the whole log has been `traced`."""
    await db.run_durably(_RETIRE, [feed.keys.state, feed.keys.snapshot], now(), int(traced))


async def read(db: Database, feed: Feed, position: Position) -> list[Entry]:
    """The next entries after `position`, starting with its own entry if that is only partly traced."""
    first = position.entry if position.left else f"({position.entry}"
    found = await db.call_batched("XRANGE", feed.keys.log, first, "+", "COUNT", ENTRIES_PER_READ)
    return [
        Entry(_unpack(feed, fields), **json.loads(fields[b"stamp"]), id=entry_id.decode()) for entry_id, fields in found
    ]


def _stamp(entry: Entry) -> str:
    stamp = {
        "head": entry.head,
        "enrolled": entry.enrolled,
        "actions": entry.actions,
        "received": entry.received,
        "format": entry.format,
    }
    return json.dumps(stamp, separators=(",", ":"))


def _mix_layout(feed: Feed) -> struct.Struct:
    """The index of a detection within its entry, and then its mix (since format 2) or its shares (since format 4)."""
    variants = feed.event.settings.variants
    return struct.Struct("<Hd" if variants == 2 else f"<H{variants}e")


def _pack(feed: Feed, detections: Sequence[Detection]) -> tuple[bytes, bytes]:
    layout, mixes = _mix_layout(feed), (each.shares or ([] if each.mix is None else [each.mix]) for each in detections)
    return (
        b"".join(_DETECTION.pack(each.segment, stored_symbol(each.symbol), each.confidence) for each in detections),
        b"".join(layout.pack(index, *mix) for index, mix in enumerate(mixes) if mix),
    )


def _unpack(feed: Feed, fields: dict[bytes, bytes]) -> tuple[Detection, ...]:
    stored = _mix_layout(feed).iter_unpack(fields.get(b"mixes", b""))
    mixes = {index: (mix[0], None) if len(mix) == 1 else (None, mix) for index, *mix in stored}
    return tuple(
        Detection(
            segment, None if symbol == ERASURE else symbol_of(symbol), confidence, *mixes.get(index, (None, None))
        )
        for index, (segment, symbol, confidence) in enumerate(_DETECTION.iter_unpack(fields[b"detections"]))
    )
