"""Leases, and lists of live processes. Both expire by Redis's clock, so no two clocks are compared."""

import json
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from tracer_service.service.store import keys
from tracer_service.service.store.connection.database import Database, script, text_map

LEASE_SECONDS = 4

_HOLD = """
local holder = redis.call('GET', KEYS[1])
if holder == ARGV[1] then return redis.call('EXPIRE', KEYS[1], ARGV[2]) end
if holder then return 0 end
redis.call('SET', KEYS[1], ARGV[1], 'EX', ARGV[2])
return 1
"""
_RELEASE = "if redis.call('GET', KEYS[1]) == ARGV[1] then redis.call('DEL', KEYS[1]) end"
_NOW = "local clock = redis.call('TIME') local now = clock[1] + clock[2] / 1e6 "
_ANNOUNCE = _NOW + "redis.call('HSET', KEYS[1], ARGV[1], string.format('[%.3f, %s]', now + ARGV[3], ARGV[2]))"
_LIVE = """
local all = redis.call('HGETALL', KEYS[1])
for i = 1, #all, 2 do
  if cjson.decode(all[i + 1])[1] < now then redis.call('HDEL', KEYS[1], all[i]) end
end
return redis.call('HGETALL', KEYS[1])
"""


@dataclass(frozen=True)
class Replica:
    feeds: int
    free_bytes: int
    ingesting: bool


async def hold(db: Database, leases: Sequence[str], holder: str, seconds: int = LEASE_SECONDS) -> list[bool]:
    """Take or renew each lease; True where `holder` now has it."""
    return list(map(bool, await db.many([script(_HOLD, [lease], holder, seconds) for lease in leases])))


async def release(db: Database, lease: str, holder: str) -> None:
    await db.call_batched(*script(_RELEASE, [lease], holder))


async def heartbeat(db: Database, name: str, replica: Replica) -> dict[str, Replica]:
    """Report this replica as alive, and return all live replicas. It fails whenever Redis accepts no writes."""
    live = await announce(db, keys.REPLICAS, name, vars(replica), LEASE_SECONDS)
    return {other: Replica(**fields) for other, fields in live.items()}


async def announce(db: Database, key: str, name: str, fields: dict[str, Any], seconds: float) -> dict[str, Any]:
    """List a process under `key` for `seconds`. Returns the fields of every process listed there, by name."""
    return _listed(await db.run(_ANNOUNCE + _LIVE, [key], name, json.dumps(fields), seconds))


async def announce_only(db: Database, key: str, name: str, fields: dict[str, Any], seconds: float) -> None:
    await db.call_batched(*script(_ANNOUNCE, [key], name, json.dumps(fields), seconds))


async def announced(db: Database, key: str) -> dict[str, Any]:
    return _listed(await db.run(_NOW + _LIVE, [key]))


def _listed(reply: list[Any]) -> dict[str, Any]:
    return {name: json.loads(stored)[1] for name, stored in text_map(reply).items()}


async def leave(db: Database, name: str) -> None:
    await db.call("HDEL", keys.REPLICAS, name)
