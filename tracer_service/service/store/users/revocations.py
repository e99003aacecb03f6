"""Reading the revocation list, either in full or as the changes since a position.

Every change to the list comes with a notice that names the revocation id. The notices therefore serve as the list's
change log, and a position among them says how much a reader has seen.
"""

import json
from collections.abc import AsyncIterator
from dataclasses import dataclass

from tracer_service.service.store.connection.database import Database
from tracer_service.service.store.event import Event

ID_LENGTH = 32
# Redis is blocked while a script runs, so reads are batched.
_NOTICES_AT_ONCE, _IDS_AT_ONCE = 500, 5000
# A reader who is more than this many notices behind reads the whole list instead, which is quicker.
_FURTHEST_BEHIND = 10_000

# A position includes a digest of the last notice read, so it stops matching if a failover loses that notice.
_CHANGES = """
local function position(count)
  return ARGV[1] .. '-' .. count .. '-' .. redis.sha1hex(redis.call('LINDEX', KEYS[3], count - 1) or ''):sub(1, 12)
end
local total, seen = redis.call('LLEN', KEYS[3]), tonumber(string.match(ARGV[2], '^%x+%-(%d+)%-') or -1)
local follows = seen > 0 and seen <= total and total - seen <= tonumber(ARGV[4]) and position(seen) == ARGV[2]
local reached, ids = follows and math.min(seen + ARGV[3], total) or total, {{}, {}}
for _, notice in ipairs(follows and redis.call('LRANGE', KEYS[3], seen, reached - 1) or {}) do
  for id in string.gmatch(notice, 'revocation_id": "(%x+)"') do
    table.insert(ids[2 - redis.call('SISMEMBER', KEYS[2], id)], id)
  end
end
return {follows and 1 or 0, position(reached), total - reached, ids[1], ids[2], redis.call('SCARD', KEYS[2]),
        redis.call('HMGET', KEYS[1], 'revision', 'head', 'rollbacks')}
"""
_SCAN = """
local found = redis.call('SSCAN', KEYS[1], ARGV[1], 'COUNT', ARGV[2])
return {found[1], table.concat(found[2])}
"""


@dataclass(frozen=True)
class Changes:
    # False if the reader's position is unknown or too old. The reader must then read the whole list, and continue from
    # `position`.
    follows: bool
    position: str
    more: bool
    # The ids that changed, by whether they are on the list now.
    revoked: list[str]
    restored: list[str]
    # The fields below are current values, even if `more` changes remain to be read.
    size: int
    revision: str
    head: int
    rollbacks: list[tuple[int, int]]


async def changes(db: Database, event: Event, position: str) -> Changes:
    keys = [event.keys.state, event.keys.revoked, event.keys.notices]
    reply = await db.run(_CHANGES, keys, event.uid, position, _NOTICES_AT_ONCE, _FURTHEST_BEHIND)
    follows, reached, left, revoked, restored, size, (revision, head, rollbacks) = reply
    if head is None:
        raise event.gone()
    return Changes(
        bool(follows),
        reached.decode(),
        bool(left),
        [each.decode() for each in revoked],
        [each.decode() for each in restored],
        size,
        f"{event.uid}-{int(revision or 0)}",
        int(head),
        json.loads(rollbacks or "[]"),
    )


async def scan(db: Database, event: Event) -> AsyncIterator[bytes]:
    """The whole list, in batches of concatenated ids.

    An id may appear twice. One that is added or removed during the scan may or may not appear.
    """
    cursor = b"0"
    while True:
        cursor, ids = await db.run(_SCAN, [event.keys.revoked], cursor, _IDS_AT_ONCE)
        yield ids
        if cursor == b"0":
            return
