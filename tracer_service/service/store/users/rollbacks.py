"""Preventing a row from being issued twice after a rollback: a restore, power cut or failover that may lose enrolments.

1. A rollback is recorded with its time and the number of rows that survived. The edge refuses every token for a later
   row that was issued before that time.
2. Those later rows, up to the highest capacity that the event is known to have had, are then *in doubt*: they may have
   been given to users whom the store has lost.
3. Nobody is enrolled while rows are in doubt. The next enrolment skips them, and raises the capacity to compensate. If
   the event cannot grow, an operator must first give an upper bound on how many were issued.
"""

import json
import time
from dataclasses import asdict, replace

from tracer_service.service.store import changes, keys
from tracer_service.service.store.connection import durability
from tracer_service.service.store.connection.database import Database
from tracer_service.service.store.connection.durability import Server
from tracer_service.service.store.errors import Conflict
from tracer_service.service.store.event import ROWS, Doubt, Event, EventState, read_state
from tracer_service.system.log import Log
from tracer_service.tracing.settings import MAX_USERS

log = Log(__name__)

_SERVER_AND_ROWS = f"""{durability.SERVER}{ROWS}
local id, was_replica = server()
local state = redis.call('HMGET', KEYS[1], 'head', 'closed', 'server', 'doubt', 'confirmed_rows')
if not state[1] or state[2] then return false end
return {{id, was_replica, rows(KEYS[1], KEYS[2]), state[3], state[4], state[5]}}
"""
# Sets fields of the state, unless a rollback was recorded or rows were used since the caller read it.
_UPDATE = f"""{ROWS}
if redis.call('EXISTS', KEYS[1]) == 0 then return -1 end
if rows(KEYS[1], KEYS[2]) ~= tonumber(ARGV[1]) then return 0 end
if #cjson.decode(redis.call('HGET', KEYS[1], 'rollbacks') or '[]') ~= tonumber(ARGV[2]) then return 0 end
redis.call('HSET', KEYS[1], unpack(ARGV, 3))
return 1
"""
# HDEL comes first because Redis allows it when out of memory, and then allows the script's other writes too.
_KEEP_HIGHEST = """
redis.call('HDEL', KEYS[1], '')
for i = 1, #ARGV, 2 do
  if tonumber(ARGV[i + 1]) > tonumber(redis.call('HGET', KEYS[1], ARGV[i]) or 0) then
    redis.call('HSET', KEYS[1], ARGV[i], ARGV[i + 1])
  end
end
"""
_REMEMBERED = ("rows", "capacity", "time")


async def check(db: Database, event: Event) -> None:
    """Record a rollback if Redis has changed in a way that can lose writes, or has fewer rows than this process saw."""
    while True:
        seen = event.known.rows
        if not (reply := await db.run(_SERVER_AND_ROWS, [event.keys.state, event.keys.users])):
            return
        server_id, was_replica, rows, stored, doubt, confirmed = reply
        before = Server(**json.loads(stored)) if stored else None
        lost = seen > max(rows, Doubt(**json.loads(doubt)).issued if doubt else 0)
        if before and before.id == server_id.decode() and not lost:
            event.known.rows = max(event.known.rows, int(confirmed or rows) if db.replicas else rows)
            return
        after = await Server.described(db, server_id.decode())
        cause = before and durability.possible_loss(db, before, after, was_replica)
        cause = "Redis has lost enrolments" if lost else cause
        state = await read_state(db, event)
        fields = {"server": json.dumps(asdict(after))}
        if cause:
            fields |= _rollback(event, state, cause, seen, event.known.capacity)
        # Start again if another replica has handled the change meanwhile, or the rollback would be recorded twice.
        if await db.call("HGET", event.keys.state, "server") != stored:
            continue
        if cause:
            log.error("enrolments may have been lost", event=event.name, cause=cause, rows=state.rows)
        await _update(db, event, state, fields)


async def remember(db: Database, event: Event) -> None:
    """Before an event is deleted, save its rows, capacity and last rollback, in case an older backup is restored."""
    state = await read_state(db, event)
    issued, end = (state.doubt.issued, state.doubt.end) if state.doubt else (0, 0)
    values = max(state.rows, issued), max(state.settings.users, end), state.rolled_back
    await keep_highest(db, dict(zip(_remembered_fields(event), values, strict=True)))


async def keep_highest(db: Database, counts: dict[str, int]) -> None:
    """Save counts about a deleted event, unless a higher one was saved for another copy of it."""
    await db.run_durably(_KEEP_HIGHEST, [keys.DELETED], *(part for pair in counts.items() for part in pair))


async def after_restore(db: Database, event: Event, enrolled_since: int | None) -> None:
    """Record a restore as a rollback, unless the event is closed. Call it before the event becomes visible."""
    await db.call("HDEL", event.keys.state, "server", "confirmed_rows")
    state = await read_state(db, event)
    if state.closed:
        return
    issued, capacity, latest = (
        int(each or 0) for each in await db.call("HMGET", keys.DELETED, *_remembered_fields(event))
    )
    fields = _rollback(event, state, "it was restored from a backup", issued, capacity, latest)
    await _update(db, event, state, fields)
    await check(db, event)
    if enrolled_since is not None:
        await limit_doubt(db, event, enrolled_since)


async def limit_doubt(db: Database, event: Event, enrolled_since: int) -> bool:
    """Apply an operator's upper bound on the enrolments that were lost. Returns False if no rows are in doubt."""
    while (state := await read_state(db, event, durably=True)).doubt:
        if (least := state.doubt.issued - state.rows) > enrolled_since:
            raise Conflict(f"event {event.name} is known to have used at least {least:,} more of its rows")
        end = state.rows + enrolled_since
        if end < state.settings.users or changes.cannot_grow(event, "users"):
            fields = _skipping(state, min(end, state.settings.users))
        else:
            fields = {"doubt": json.dumps(asdict(replace(state.doubt, end=end)))}
        if await _update(db, event, state, fields):
            return True
    return False


async def skip_doubtful_rows(db: Database, event: Event, memory_limit: float) -> None:
    """Skip the rows in doubt, and grow the event to keep its room for new users. Raises Conflict if it cannot."""
    while (state := await read_state(db, event)).doubt:
        if reason := why_stopped(event, state, memory_limit):
            raise Conflict(reason)
        if (capacity := _capacity_needed(state, state.doubt)) > state.settings.users:
            await changes.change(db, event, {"users": capacity}, {})
        if await _update(db, event, state, _skipping(state, state.doubt.end)):
            log.warning("rows skipped; take a new backup", event=event.name, next_row=state.doubt.end, users=capacity)


def why_stopped(event: Event, state: EventState, memory_limit: float) -> str | None:
    """If enrolment needs an operator to resume: a message with the cause, a semicolon, and what to do. Else None."""
    if not state.doubt or state.closed or (capacity := _capacity_needed(state, state.doubt)) == state.settings.users:
        return None
    if changes.cannot_grow(event, "users"):
        obstacle = "it cannot grow to skip those rows"
    elif capacity > MAX_USERS or event.scheme.screen_bytes(capacity) > memory_limit:
        obstacle = "growing to skip those rows would exceed TRACER_MEMORY_LIMIT"
    else:
        return None
    return (
        f"event {event.name} enrols no new users: {state.doubt.cause}, so its free rows may belong to users whom it "
        f"has forgotten, and {obstacle}; if nobody was enrolled in the time that was lost, run "
        f"`tracer roster resume {event.name} --enrolled-since 0`, or replace 0 with the most users that may have been"
    )


def _capacity_needed(state: EventState, doubt: Doubt) -> int:
    return state.settings.users if doubt.end < state.settings.users else doubt.end + doubt.room


def _rollback(
    event: Event, state: EventState, cause: str, issued: int, capacity: int, latest: int = 0
) -> dict[str, str]:
    """The state's fields that record a rollback.

    `issued`, `capacity` and `latest` (the time of the last rollback) come from outside the rolled-back state: from this
    process's memory, or from what `remember` saved.
    """
    when = max(int(time.time()), latest + 1, state.rolled_back + 1)
    fields = {"rollbacks": json.dumps([*state.rollbacks, (when, state.rows)])}
    if state.doubt:
        issued, capacity = max(issued, state.doubt.issued), max(capacity, state.doubt.end)
    doubt = Doubt(cause, issued, max(issued, capacity, state.settings.users), state.settings.users - state.rows)
    if doubt.room or not changes.cannot_grow(event, "users"):
        fields["doubt"] = json.dumps(asdict(doubt))
    return fields


def _skipping(state: EventState, end: int) -> dict[str, str]:
    skipped = [*state.skipped, (state.rows, end)] if end > state.rows else state.skipped
    return {"doubt": "", "skipped": json.dumps(skipped)}


async def _update(db: Database, event: Event, state: EventState, fields: dict[str, str]) -> bool:
    arguments = state.rows, len(state.rollbacks), *(part for pair in fields.items() for part in pair)
    outcome: int = await db.run_durably(_UPDATE, [event.keys.state, event.keys.users], *arguments)
    if outcome < 0:
        raise event.gone()
    return bool(outcome)


def _remembered_fields(event: Event) -> list[str]:
    """Field names based on an opaque id, which all copies of an event share but other events of that name do not."""
    return [f"{event.opaque_id('deleted')}:{name}" for name in _REMEMBERED]
