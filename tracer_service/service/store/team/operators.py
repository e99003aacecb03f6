"""Named operators. Only a digest of each one's token is stored."""

import hashlib
import json
import secrets
from dataclasses import asdict, dataclass
from typing import Literal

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


@dataclass(frozen=True)
class Operator:
    name: str
    role: RoleName
    added: str
    added_by: str
    digest: str


async def add(db: Database, name: str, role: RoleName, by: str) -> tuple[Operator, str]:
    """Add an operator. Also returns their token, which cannot be retrieved later."""
    token = TOKEN_PREFIX + secrets.token_hex(32)
    operator = Operator(name, role, now(), by, _digest(token))
    if not await db.run_durably(_ADD, _KEYS, name.casefold(), json.dumps(asdict(operator)), operator.digest):
        raise Conflict(
            f"there is an operator named {name!r} already; remove them first to give them a new token or role"
        )
    return operator, token


async def remove(db: Database, name: str) -> None:
    if not await db.run_durably(_REMOVE, _KEYS, name.casefold()):
        raise NotFound(f"there is no operator named {name!r:.80}")


async def everyone(db: Database) -> list[Operator]:
    found = [Operator(**json.loads(stored)) for stored in await db.call("HVALS", keys.OPERATORS)]
    return sorted(found, key=lambda each: each.name.casefold())


async def with_token(db: Database, token: str) -> Operator | None:
    return _parsed(await db.run(_BY_TOKEN, _KEYS, _digest(token)))


async def named(db: Database, name: str) -> Operator | None:
    return _parsed(await db.call_batched("HGET", keys.OPERATORS, name.casefold()))


def _parsed(stored: bytes | None) -> Operator | None:
    return Operator(**json.loads(stored)) if stored else None


def _digest(token: str) -> str:
    """A token has 256 random bits, so a fast hash is enough."""
    return hashlib.sha256(token.encode()).hexdigest()
