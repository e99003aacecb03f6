"""The people who run the service, and the activity log of who decided or changed what.

Only a digest of each operator's token is stored. The log's entries are kept after their event is deleted.
"""

import hashlib
import json
import secrets
from dataclasses import asdict, dataclass
from typing import Any, Literal

from tracer_service.service.store import keys
from tracer_service.service.store.connection.database import Database
from tracer_service.service.store.errors import Conflict, NotFound
from tracer_service.service.store.event import now

RoleName = Literal["viewer", "operator", "admin"]
# The prefix distinguishes these tokens from the shared ones, so a wrong shared token is refused without asking Redis.
TOKEN_PREFIX = "tracer_op_"
_ADD = """
redis.call('HSETNX', KEYS[1], ARGV[1], ARGV[2])
if redis.call('HGET', KEYS[1], ARGV[1]) ~= ARGV[2] then return 0 end
redis.call('HSET', KEYS[2], ARGV[3], ARGV[1])
return 1
"""
_REMOVE = """
local stored = redis.call('HGET', KEYS[1], ARGV[1])
if not stored then return 0 end
redis.call('HDEL', KEYS[2], cjson.decode(stored).digest)
return redis.call('HDEL', KEYS[1], ARGV[1])
"""
_BY_TOKEN = "local name = redis.call('HGET', KEYS[2], ARGV[1]) return name and redis.call('HGET', KEYS[1], name)"
_KEYS = [keys.OPERATORS, keys.OPERATOR_TOKENS]
_ACTIVITY_KEPT = 1_000_000
_ADD_ACTIVITY = "redis.call('XADD', KEYS[1], 'MAXLEN', '~', ARGV[1], '*', 'entry', ARGV[2])"
_READ_ACTIVITY = "return redis.call('XRANGE', KEYS[1], ARGV[1], '+', 'COUNT', ARGV[2])"


@dataclass(frozen=True)
class Operator:
    name: str
    role: RoleName
    added: str
    added_by: str
    digest: str


async def add_operator(db: Database, name: str, role: RoleName, by: str) -> tuple[Operator, str]:
    """Add an operator. Also returns their token, which cannot be retrieved later."""
    token = TOKEN_PREFIX + secrets.token_hex(32)
    operator = Operator(name, role, now(), by, _digest(token))
    if not await db.run_durably(_ADD, _KEYS, name.casefold(), json.dumps(asdict(operator)), operator.digest):
        raise Conflict(
            f"there is an operator named {name!r} already; remove them first to give them a new token or role"
        )
    return operator, token


async def remove_operator(db: Database, name: str) -> None:
    if not await db.run_durably(_REMOVE, _KEYS, name.casefold()):
        raise NotFound(f"there is no operator named {name!r:.80}")


async def operators(db: Database) -> list[Operator]:
    found = [Operator(**json.loads(stored)) for stored in await db.call("HVALS", keys.OPERATORS)]
    return sorted(found, key=lambda each: each.name.casefold())


async def operator_with_token(db: Database, token: str) -> Operator | None:
    return _parsed(await db.run(_BY_TOKEN, _KEYS, _digest(token)))


async def operator_named(db: Database, name: str) -> Operator | None:
    return _parsed(await db.call_batched("HGET", keys.OPERATORS, name.casefold()))


def _parsed(stored: bytes | None) -> Operator | None:
    return Operator(**json.loads(stored)) if stored else None


def _digest(token: str) -> str:
    """A token has 256 random bits, so a fast hash is enough."""
    return hashlib.sha256(token.encode()).hexdigest()


async def log_activity(db: Database, entry: dict[str, Any]) -> None:
    await db.run_durably(_ADD_ACTIVITY, [keys.ACTIVITY], _ACTIVITY_KEPT, json.dumps(entry))


async def activity_page(db: Database, start: str, count: int) -> tuple[list[dict[str, Any]], str | None]:
    """Oldest first, with the `start` of the next page."""
    found = await db.run(_READ_ACTIVITY, [keys.ACTIVITY], start or "-", count + 1)
    entries = [json.loads(fields[1]) for _, fields in found[:count]]
    return entries, found[count][0].decode() if len(found) > count else None
