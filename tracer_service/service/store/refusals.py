"""The latest refusals of each event, and of messages for events that do not exist."""

import json
from collections.abc import Sequence
from typing import Any

from tracer_service.service.store import keys
from tracer_service.service.store.connection.database import Database
from tracer_service.service.store.event import Event

KEPT = 50
# A full list drops the oldest entry of its most frequent reason, so that a flood of one kind hides no other.
_ADD = """
if redis.call('EXISTS', KEYS[1]) == 0 then return end
redis.call('LPUSH', KEYS[2], unpack(ARGV, 2))
local entries, by_reason = redis.call('LRANGE', KEYS[2], 0, -1), {}
for _, entry in ipairs(entries) do
  local reason = string.match(entry, '"reason": "(.-)"') or ''
  by_reason[reason] = by_reason[reason] or {}
  table.insert(by_reason[reason], entry)
end
for _ = ARGV[1] + 1, #entries do
  local most = {}
  for _, alike in pairs(by_reason) do if #alike > #most then most = alike end end
  redis.call('LREM', KEYS[2], -1, table.remove(most))
end
"""


async def add(db: Database, event: Event | None, refusals: Sequence[dict[str, Any]]) -> None:
    """`refusals` are oldest first."""
    where = [event.keys.state, event.keys.refusals] if event else [keys.META, keys.REFUSALS]
    await db.run(_ADD, where, KEPT, *map(json.dumps, refusals))


async def recent(db: Database, event: Event | None) -> list[dict[str, Any]]:
    """Newest first."""
    stored = await db.call_batched("LRANGE", event.keys.refusals if event else keys.REFUSALS, 0, -1)
    return list(map(json.loads, stored))
