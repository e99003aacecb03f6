"""Which user has which row of the code. Rows are assigned in order, and never reassigned.

The list of users omits rows that were skipped after a rollback, so a user's index in it (their *place*) can be lower
than their row.
"""

import json
import math
from collections.abc import Sequence
from contextlib import suppress

from tracer_service.service.store.changes import way_to_grow
from tracer_service.service.store.connection.database import Database
from tracer_service.service.store.connection.durability import SERVER
from tracer_service.service.store.errors import Conflict, Unconfirmed
from tracer_service.service.store.event import ROWS, Event, Skipped, read_state
from tracer_service.service.store.users import rollbacks

# Users per script. Redis is blocked while a script runs, and Lua unpacks at most 8,000 values.
_CHUNK = 2000
_GONE, _CLOSED, _FULL, _UNCHECKED, _IN_DOUBT = -1, -2, -3, -4, -5

_ENROL = f"""{SERVER}{ROWS}
local capacity, seen = tonumber(ARGV[1]), tonumber(ARGV[2])
if redis.call('EXISTS', KEYS[1]) == 0 then return {{-1, 0}} end
if redis.call('HEXISTS', KEYS[1], 'closed') == 1 then return {{-2, 0}} end
local known, size = redis.call('HMGET', KEYS[2], unpack(ARGV, 3)), rows(KEYS[1], KEYS[3])
local users, numbered = {{}}, {{}}
for i = 1, #known do
  if not known[i] then
    numbered[#numbered + 1] = ARGV[i + 2]
    numbered[#numbered + 1] = string.format('%d', size + #users)
    users[#users + 1] = ARGV[i + 2]
  end
end
if #users == 0 then return {{0, size}} end
local last_server, doubt = unpack(redis.call('HMGET', KEYS[1], 'server', 'doubt'))
if not last_server or cjson.decode(last_server).id ~= server() then return {{-4, 0}} end
if doubt and doubt ~= '' then return {{-5, 0}} end
if size < seen then return {{-4, 0}} end
if size + #users > capacity then return {{-3, 0}} end
redis.call('HSETNX', KEYS[1], 'confirmed_rows', string.format('%d', size))
redis.call('HSET', KEYS[2], unpack(numbered))
redis.call('RPUSH', KEYS[3], unpack(users))
return {{#users, size + #users}}
"""
_COUNT = f"{ROWS} return rows(KEYS[1], KEYS[2])"
_CONFIRM = """
local confirmed = redis.call('HGET', KEYS[1], 'confirmed_rows')
if confirmed and tonumber(confirmed) < tonumber(ARGV[1]) then redis.call('HSET', KEYS[1], 'confirmed_rows', ARGV[1]) end
"""
_RESTORE = """
if redis.call('LLEN', KEYS[2]) ~= tonumber(ARGV[1]) then return end
local users = {}
for i = 2, #ARGV, 2 do users[#users + 1] = ARGV[i] end
redis.call('HSET', KEYS[1], unpack(ARGV, 2))
redis.call('RPUSH', KEYS[2], unpack(users))
"""


async def enrol(db: Database, event: Event, users: Sequence[str], memory_limit: float = math.inf) -> int:
    """Enrol the users, and return how many were new. If they do not all fit, none is enrolled.

    After a rollback the event may have to grow. It does so only if one feed still fits in `memory_limit`.
    """
    distinct, state = list(dict.fromkeys(users)), await read_state(db, event)
    capacity = state.settings.users
    if len(distinct) > (room := capacity - state.rows):
        new = sum([(await db.call("HMGET", event.keys.rows, *chunk)).count(None) for chunk in _chunks(distinct)])
        if new > room:
            advice = way_to_grow(event, "users", max(capacity, new))
            raise Conflict(
                f"event {event.name} has room for {room:,} more of its {capacity:,} users, not {new:,}; {advice}"
            )
    added, keys = 0, [event.keys.state, event.keys.rows, event.keys.users]
    for chunk in _chunks(distinct):
        while True:
            count, rows = await db.run_durably(_ENROL, keys, capacity, event.known.rows, *chunk)
            if count >= 0:
                break
            capacity = await _clear_obstacle(db, event, count, capacity, memory_limit)
        added += count
        await _note_confirmed(db, event, rows)
    return added


async def _clear_obstacle(db: Database, event: Event, obstacle: int, capacity: int, memory_limit: float) -> int:
    """Handle a refusal by _ENROL. Returns the capacity to retry with, or raises if a retry cannot succeed."""
    if obstacle == _GONE:
        raise event.gone()
    if obstacle == _CLOSED:
        raise Conflict(f"event {event.name} is closed")
    if obstacle == _UNCHECKED:
        await rollbacks.check(db, event)
    if obstacle == _IN_DOUBT:
        await rollbacks.skip_doubtful_rows(db, event, memory_limit)
    present = (await read_state(db, event)).settings.users
    if obstacle == _FULL and present == capacity:
        raise Conflict(f"event {event.name} is full; {way_to_grow(event, 'users', capacity)}")
    return present


async def confirm(db: Database, event: Event) -> None:
    """Wait until Redis's replicas have every row, also those of an enrolment that ended in Unconfirmed."""
    await _note_confirmed(db, event, await db.run_durably(_COUNT, [event.keys.state, event.keys.users]))


async def _note_confirmed(db: Database, event: Event, rows: int) -> None:
    event.known.rows = max(event.known.rows, rows)
    if db.replicas:
        # The rows themselves are replicated. If this count is lost, the next token request confirms them again.
        with suppress(Unconfirmed):
            await db.run_durably(_CONFIRM, [event.keys.state], rows)


async def restore(db: Database, event: Event, users: Sequence[str], skipped: Skipped) -> None:
    """Append these users of a backup, in the rows that they had."""
    place = await db.call("LLEN", event.keys.users)
    for chunk in _chunks(users):
        pairs = ((user, _row_at(at, skipped)) for at, user in enumerate(chunk, place))
        arguments = (part for pair in pairs for part in pair)
        await db.run_durably(_RESTORE, [event.keys.rows, event.keys.users], place, *arguments)
        place += len(chunk)


async def owners(db: Database, event: Event, rows: Sequence[int]) -> list[str | None]:
    """The user of each row, or None for a row that was skipped or forgotten in a rollback."""
    if not rows:
        return []
    stored, rolled_back = await db.call_batched("HMGET", event.keys.state, "skipped", "rollbacks")
    skipped = json.loads(stored or "[]")
    places = {row: place for row in rows if (place := _place_of(row, skipped)) is not None}
    found = await db.many([("LINDEX", event.keys.users, place) for place in places.values()])
    if None in found and not rolled_back:
        raise event.gone()
    users = {row: user.decode() for row, user in zip(places, found, strict=True) if user is not None}
    return list(map(users.get, rows))


async def names(db: Database, event: Event, rows: Sequence[int]) -> list[str]:
    """The name to show for each row: its user's id, or a placeholder if a rollback lost the user."""
    users = await owners(db, event, rows)
    return [user or f"(forgotten user of row {row})" for row, user in zip(rows, users, strict=True)]


async def page(db: Database, event: Event, first: int, count: int) -> tuple[dict[int, str], int]:
    """A page of users by row, starting at index `first` of the list, and the total number enrolled."""
    found = await db.call("LRANGE", event.keys.users, first, first + count - 1)
    state = await read_state(db, event)
    return {_row_at(place, state.skipped): user.decode() for place, user in enumerate(found, first)}, state.enrolled


def _row_at(place: int, skipped: Skipped) -> int:
    row = place
    for first, end in skipped:
        row += (end - first) * (row >= first)
    return row


def _place_of(row: int, skipped: Skipped) -> int | None:
    if any(first <= row < end for first, end in skipped):
        return None
    return row - sum(end - first for first, end in skipped if end <= row)


def _chunks(users: Sequence[str]) -> list[Sequence[str]]:
    return [users[first : first + _CHUNK] for first in range(0, len(users), _CHUNK)]
