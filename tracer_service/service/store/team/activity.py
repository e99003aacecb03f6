"""The activity log: who decided or changed what. Entries are kept after their event is deleted."""

import json
from typing import Any

from tracer_service.service.store import keys
from tracer_service.service.store.connection.database import Database

KEPT = 1_000_000
_ADD = "redis.call('XADD', KEYS[1], 'MAXLEN', '~', ARGV[1], '*', 'entry', ARGV[2])"
_READ = "return redis.call('XRANGE', KEYS[1], ARGV[1], '+', 'COUNT', ARGV[2])"


async def add(db: Database, entry: dict[str, Any]) -> None:
    await db.run_durably(_ADD, [keys.ACTIVITY], KEPT, json.dumps(entry))


async def page(db: Database, start: str, count: int) -> tuple[list[dict[str, Any]], str | None]:
    """Oldest first, with the `start` of the next page."""
    found = await db.run(_READ, [keys.ACTIVITY], start or "-", count + 1)
    entries = [json.loads(fields[1]) for _, fields in found[:count]]
    return entries, found[count][0].decode() if len(found) > count else None
