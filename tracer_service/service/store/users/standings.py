"""Storing standings. One atomic script updates a standing, its notice, the revocation list and the action log."""

import json
from collections.abc import AsyncIterator, Callable, Sequence
from dataclasses import asdict, astuple, dataclass, replace

from tracer_service.service.store.connection.database import Database
from tracer_service.service.store.errors import NotFound, Unconfirmed
from tracer_service.service.store.event import Event, now
from tracer_service.service.store.users.outbox import Notice
from tracer_service.service.store.users.rules import Rule, Standing
from tracer_service.tracing.feed.log import Action
from tracer_service.tracing.settings import MAX_USERS

_LOOK_UP = """
local rows, standings = redis.call('HMGET', KEYS[1], unpack(ARGV)), {}
for i, row in ipairs(rows) do standings[i] = row and redis.call('HGET', KEYS[2], row) or '' end
return {rows, standings, redis.call('HMGET', KEYS[3], 'head', 'rollbacks', 'confirmed_rows')}
"""
_STORED = "return redis.call('HGET', KEYS[1], ARGV[1]) or ''"
_CHANGE = """
local row, before, after, notice, is_disconnect, revocation, disconnected, action, old_revocation = unpack(ARGV)
local current = redis.call('HGET', KEYS[2], row) or ''
if current == after then return 2 end
if current ~= before or redis.call('EXISTS', KEYS[1]) == 0 then return 0 end
redis.call('HSET', KEYS[2], row, after)
if redis.call(disconnected == '1' and 'SADD' or 'SREM', KEYS[3], revocation) == 1 then
  redis.call('HINCRBY', KEYS[1], 'revision', 1)
end
if old_revocation ~= '' then
  redis.call('SADD', KEYS[3], old_revocation)
  redis.call('HINCRBY', KEYS[1], 'reissues', 1)
  redis.call('HINCRBY', KEYS[1], 'revision', 1)
end
if notice ~= '' then redis.call('RPUSH', KEYS[4], notice) end
if is_disconnect == '1' then redis.call('RPUSH', KEYS[5], notice) end
if action ~= '' then redis.call('RPUSH', KEYS[6], action) end
return 1
"""
# _CHANGE returns 1 if it made the change, 2 if the same change was already made, and 0 on a conflict.
_CHANGED_HERE = 1


@dataclass(frozen=True)
class TokenState:
    """The parts of the event's state that a token needs, read atomically with the standings."""

    head: int
    # The time of the latest rollback, or 0.
    rolled_back: int
    # The rows before this one cannot be lost in a failover.
    confirmed_rows: int


async def look_up(db: Database, event: Event, user: str) -> tuple[Standing, int]:
    """The user's standing, and the event's head."""
    standing, _, token_state = await _read(db, event, user)
    return standing, token_state.head


async def look_up_each(db: Database, event: Event, users: Sequence[str]) -> tuple[list[Standing | None], TokenState]:
    """The standings of up to a few thousand users, with None for those who are not enrolled."""
    rows, stored, state = await db.run(_LOOK_UP, _look_up_keys(event), *users)
    token_state = _token_state(db, *state)
    return [row and _parse(user, each, row) for user, each, row in zip(users, stored, rows, strict=True)], token_state


def not_enrolled(event: Event, user: str) -> NotFound:
    return NotFound(f"user {user!r:.80} is not enrolled in event {event.name}")


async def change(
    db: Database,
    event: Event,
    user: str,
    rule: Rule,
    on_notice: Callable[[Notice], None],
) -> tuple[Standing, bool]:
    """Apply `rule`. Returns the new standing, and whether this call changed it. `on_notice` gets any new notice."""
    keys = event.keys
    while True:
        standing, stored, token_state = await _read(db, event, user)
        if (step := rule(standing)) is None:
            if await db.run_durably(_STORED, [keys.standings], standing.row) == stored:
                return standing, False
            continue
        after = replace(step.standing, notices=standing.notices + bool(step.notice))
        revocation = event.revocation_id(after.row, after.reissues)
        old_revocation = event.revocation_id(after.row, standing.reissues) if after.reissues > standing.reissues else ""
        # A rollback rewinds the notice count, and receivers drop ids that they have seen. So ids include its time.
        since = f" after {token_state.rolled_back}" if token_state.rolled_back else ""
        notice = step.notice and {
            "id": event.opaque_id(f"notice {after.row} {after.notices}{since}"),
            "event": event.name,
            "user": user,
            **step.notice,
            "time": now(),
            "sequence": after.notices,
            "revocation_id": revocation,
            **({"old_revocation_id": old_revocation} if old_revocation else {}),
        }
        changed: object = False
        try:
            changed = await db.run_durably(
                _CHANGE,
                [keys.state, keys.standings, keys.revoked, keys.notices, keys.accusations, keys.actions],
                after.row,
                stored,
                json.dumps(asdict(after)),
                json.dumps(notice) if notice else "",
                int(bool(notice and notice["type"] == "disconnect")),
                revocation,
                int(after.disconnected),
                json.dumps(astuple(step.action)) if step.action else "",
                old_revocation,
            )
        except Unconfirmed as unconfirmed:
            # The retry will find nothing to change, so this is the only chance to call `on_notice`.
            changed = unconfirmed.result
            raise
        finally:
            if changed == _CHANGED_HERE and notice:
                on_notice(notice)
        if changed:
            return after, changed == _CHANGED_HERE
        if not await db.call("EXISTS", keys.state):
            raise event.gone()


async def pages(db: Database, event: Event) -> AsyncIterator[list[Standing]]:
    """Every user who was ever accused, disconnected or reissued, in no particular order."""
    async for page in db.hash_pages(event.keys.standings):
        yield [Standing(**json.loads(stored)) for stored in page.values()]


async def actions(db: Database, event: Event) -> list[Action]:
    """All the event's operator actions. The list is shared within this process, and is only ever appended to."""
    known = event.known.actions
    first, last = max(len(known) - 1, 0), known[-1:]
    read = [Action(*json.loads(stored)) for stored in await db.call_batched("LRANGE", event.keys.actions, first, -1)]
    if read[: len(last)] != last:
        # A failover has lost some actions, so read them all again into a new list.
        event.known.actions = []
        return await actions(db, event)
    known += read[len(known) - first :]
    return known


async def _read(db: Database, event: Event, user: str) -> tuple[Standing, bytes, TokenState]:
    [row], [stored], state = await db.run(_LOOK_UP, _look_up_keys(event), user)
    if row is None:
        raise not_enrolled(event, user)
    return _parse(user, stored, row), stored, _token_state(db, *state)


def _token_state(db: Database, head: bytes | None, rollbacks: bytes | None, confirmed: bytes | None) -> TokenState:
    return TokenState(
        int(head or -1),
        json.loads(rollbacks)[-1][0] if rollbacks else 0,
        int(confirmed) if confirmed and db.replicas else MAX_USERS,
    )


def _look_up_keys(event: Event) -> list[str]:
    return [event.keys.rows, event.keys.standings, event.keys.state]


def _parse(user: str, stored: bytes, row: bytes) -> Standing:
    return Standing(**json.loads(stored)) if stored else Standing(user, int(row))
