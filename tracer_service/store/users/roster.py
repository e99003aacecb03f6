"""Who has which row of the code. Rows are given out in order, and for good."""

from collections.abc import Sequence

from tracer_service.store.connection.database import Database
from tracer_service.store.errors import Conflict
from tracer_service.store.event import Event

# A script holds Redis up for as long as it runs, and Lua unpacks at most 8,000 values.
_CHUNK = 2000
_GONE, _CLOSED, _FULL = -1, -2, -3

_ENROL = """
if redis.call('EXISTS', KEYS[1]) == 0 then return -1 end
if redis.call('HEXISTS', KEYS[1], 'closed') == 1 then return -2 end
local known, size = redis.call('HMGET', KEYS[2], unpack(ARGV, 2)), redis.call('LLEN', KEYS[3])
local users, rows = {}, {}
for i = 1, #known do
  if not known[i] then
    rows[#rows + 1] = ARGV[i + 1]
    rows[#rows + 1] = string.format('%d', size + #users)
    users[#users + 1] = ARGV[i + 1]
  end
end
if size + #users > tonumber(ARGV[1]) then return -3 end
if #users > 0 then
  redis.call('HSET', KEYS[2], unpack(rows))
  redis.call('RPUSH', KEYS[3], unpack(users))
end
return #users
"""


async def enrol(db: Database, event: Event, users: Sequence[str]) -> int:
    """Returns how many were new. A call that cannot fit enrols nobody."""
    distinct = list(dict.fromkeys(users))
    chunks = [distinct[first : first + _CHUNK] for first in range(0, len(distinct), _CHUNK)]
    capacity, keys = event.settings.users, event.keys
    room = capacity - await db.call("LLEN", keys.users)
    if len(distinct) > room:
        new = sum([(await db.call("HMGET", keys.rows, *chunk)).count(None) for chunk in chunks])
        if new > room:
            raise Conflict(f"event {event.name} has room for {room:,} more of its {capacity:,} users, not {new:,}")
    added = 0
    for chunk in chunks:
        count: int = await db.run_durably(_ENROL, [keys.state, keys.rows, keys.users], capacity, *chunk)
        if count == _GONE:
            raise event.gone()
        if count in (_CLOSED, _FULL):
            raise Conflict(f"event {event.name} is {'closed' if count == _CLOSED else 'full'}")
        added += count
    return added


async def names(db: Database, event: Event, rows: Sequence[int]) -> list[str]:
    found = await db.many([("LINDEX", event.keys.users, row) for row in rows])
    if None in found:
        raise event.gone()
    return [name.decode() for name in found]


async def page(db: Database, event: Event, first: int, count: int) -> tuple[list[str], int]:
    """The users of these rows, and how many are enrolled."""
    found, enrolled = await db.many(
        [("LRANGE", event.keys.users, first, first + count - 1), ("LLEN", event.keys.users)]
    )
    return [name.decode() for name in found], enrolled
