"""Accounts that get no token in any event."""

import json
from collections.abc import Sequence
from dataclasses import asdict, dataclass

from tracer_service.store import keys
from tracer_service.store.connection.database import Database
from tracer_service.store.event import now

_ADD = "redis.call('HSETNX', KEYS[1], ARGV[1], ARGV[2]) return redis.call('HGET', KEYS[1], ARGV[1])"
_LIFT = "return redis.call('HDEL', KEYS[1], ARGV[1])"


@dataclass(frozen=True)
class Ban:
    user: str
    time: str
    by: str
    note: str


async def add(db: Database, user: str, by: str, note: str) -> tuple[Ban, bool]:
    """The ban in force, and whether this call made it."""
    wanted = Ban(user, now(), by, note)
    stored = Ban(**json.loads(await db.run_durably(_ADD, [keys.BANS], user, json.dumps(asdict(wanted)))))
    return stored, stored == wanted


async def lift(db: Database, user: str) -> bool:
    return bool(await db.run_durably(_LIFT, [keys.BANS], user))


async def of_each(db: Database, users: Sequence[str]) -> list[Ban | None]:
    found = await db.call_batched("HMGET", keys.BANS, *users) if users else []
    return [Ban(**json.loads(stored)) if stored else None for stored in found]


async def everyone(db: Database) -> list[Ban]:
    """Oldest first."""
    return sorted((Ban(**json.loads(each)) for each in await db.call("HVALS", keys.BANS)), key=lambda ban: ban.time)
