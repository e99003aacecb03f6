"""An event's policy on shared links, and the networks from which each account was used, merged over all edges.

The policy is not an event setting, because neither the proof nor the commitment depends on it. Networks are stored as
hashes that expire within the window, so backups omit them.
"""

import json
from collections.abc import Mapping
from dataclasses import dataclass, fields
from typing import Any

from tracer_service.service.store.connection.database import Database
from tracer_service.service.store.event import Event

# Redis is blocked while a script runs, so the work per script is limited.
_ACCOUNTS_AT_ONCE, _MOST_WANTED = 100, 1000

_CHANGE = """
if redis.call('EXISTS', KEYS[1]) == 0 then return 0 end
redis.call('HSET', KEYS[1], unpack(ARGV))
return 1
"""
_NOW = "local clock = redis.call('TIME') local now, window = clock[1] + clock[2] / 1e6, tonumber(ARGV[1])"
_MERGE = f"""{_NOW}
local counts = {{}}
for i = 2, #KEYS do
  local account, ages = unpack(cjson.decode(ARGV[i + 1]))
  for network, age in pairs(ages) do
    local seen = now - age
    if seen > tonumber(redis.call('ZSCORE', KEYS[i], network) or 0) then redis.call('ZADD', KEYS[i], seen, network) end
  end
  redis.call('ZREMRANGEBYSCORE', KEYS[i], 0, now - window)
  redis.call('EXPIRE', KEYS[i], window)
  counts[i - 1] = redis.call('ZCARD', KEYS[i])
  if counts[i - 1] >= tonumber(ARGV[2]) then redis.call('ZADD', KEYS[1], now, account) end
end
redis.call('EXPIRE', KEYS[1], window)
return counts
"""
_WANTED = f"""{_NOW}
redis.call('ZREMRANGEBYSCORE', KEYS[1], 0, now - window)
return redis.call('ZREVRANGE', KEYS[1], 0, ARGV[2] - 1)
"""


@dataclass(frozen=True)
class Policy:
    max_networks: int = 20
    disconnect: bool = False


async def policy(db: Database, event: Event) -> Policy:
    names = [each.name for each in fields(Policy)]
    stored = await db.call("HMGET", event.keys.state, *(f"sharing:{name}" for name in names))
    return Policy(**{name: json.loads(value) for name, value in zip(names, stored, strict=True) if value})


async def change_policy(db: Database, event: Event, changes: Mapping[str, Any]) -> None:
    pairs = [part for name, value in changes.items() for part in (f"sharing:{name}", json.dumps(value))]
    if pairs and not await db.run_durably(_CHANGE, [event.keys.state], *pairs):
        raise event.gone()


async def merge(
    db: Database, event: Event, key_id: str, accounts: Mapping[str, Mapping[str, float]], window: int, near: int
) -> dict[str, int]:
    """Merge an edge's report, and return each account's number of networks.

    `accounts` gives the seconds since each network was last seen. An account with at least `near` networks is added to
    those that `wanted` returns.
    """
    counts, names = dict[str, int](), list(accounts)
    for first in range(0, len(names), _ACCOUNTS_AT_ONCE):
        some = names[first : first + _ACCOUNTS_AT_ONCE]
        keys = [event.keys.wanted_accounts, *(event.keys.networks(key_id, each) for each in some)]
        found = await db.run(_MERGE, keys, window, near, *(json.dumps([each, accounts[each]]) for each in some))
        counts.update(zip(some, found, strict=True))
    return counts


async def wanted(db: Database, event: Event, window: int) -> list[str]:
    """The accounts that every edge should report, even if it sees them on one network only."""
    return [each.decode() for each in await db.run(_WANTED, [event.keys.wanted_accounts], window, _MOST_WANTED)]
