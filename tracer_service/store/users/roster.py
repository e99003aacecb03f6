"""Who has which row of the code. Rows are given out in order, and for good."""

from collections.abc import Sequence

from tracer_service.store.changes import way_to_grow
from tracer_service.store.connection.database import Database
from tracer_service.store.errors import Conflict
from tracer_service.store.event import Event, read_state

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
    distinct, state = list(dict.fromkeys(users)), await read_state(db, event)
    capacity = state.settings.users
    if len(distinct) > (room := capacity - state.enrolled):
        new = sum([(await db.call("HMGET", event.keys.rows, *chunk)).count(None) for chunk in _chunks(distinct)])
        if new > room:
            advice = way_to_grow(event, "users", max(capacity, new))
            raise Conflict(
                f"event {event.name} has room for {room:,} more of its {capacity:,} users, not {new:,}; {advice}"
            )
    return await add(db, event, distinct, capacity)


async def add(db: Database, event: Event, distinct: Sequence[str], capacity: int) -> int:
    added, keys = 0, event.keys
    for chunk in _chunks(distinct):
        count: int = await db.run_durably(_ENROL, [keys.state, keys.rows, keys.users], capacity, *chunk)
        if count == _GONE:
            raise event.gone()
        if count == _CLOSED:
            raise Conflict(f"event {event.name} is closed")
        if count == _FULL:
            raise Conflict(f"event {event.name} is full; {way_to_grow(event, 'users', capacity)}")
        added += count
    return added


def _chunks(users: Sequence[str]) -> list[Sequence[str]]:
    return [users[first : first + _CHUNK] for first in range(0, len(users), _CHUNK)]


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
