"""Detecting a Redis restart or failover, and deciding whether it may have lost writes."""

from dataclasses import dataclass
from typing import Self

from redis.exceptions import RedisError, ResponseError

from tracer_service.service.store.connection.database import Database
from tracer_service.service.store.errors import StoreUnavailable

# A Lua function for scripts. `server()` returns an id that changes with every restart and promotion, and whether the
# process has ever been a replica. The id is empty if this Redis user may not call INFO.
SERVER = """
local function server()
  local info = redis.pcall('INFO', 'server', 'replication', 'stats')
  if type(info) ~= 'string' then return '', 0 end
  local function field(name) return string.match(info, '\\n' .. name .. ':(%w+)') or '0' end
  return field('run_id') .. '/' .. field('master_replid2'), field('total_net_repl_input_bytes') == '0' and 0 or 1
end
"""
_SYNCING = {"appendonly": "yes", "appendfsync": "always", "no-appendfsync-on-rewrite": "no"}


@dataclass(frozen=True)
class Server:
    id: str
    # Whether it writes every change to disk before it replies.
    syncs: bool

    @classmethod
    async def described(cls, db: Database, server_id: str) -> Self:
        """Read the primaries' persistence settings. One that hides them is assumed not to sync."""
        for host, port in await db.primaries():
            try:
                async with db.address.node(host, port) as node:
                    if await node.config_get(*_SYNCING) != _SYNCING:
                        return cls(server_id, False)
            except ResponseError:
                return cls(server_id, False)
            except (RedisError, OSError) as error:
                raise StoreUnavailable(f"Redis at {host}:{port}: {error}") from None
        return cls(server_id, True)


def possible_loss(db: Database, before: Server, after: Server, was_replica: bool) -> str | None:
    """Why writes that `before` acknowledged may be missing at `after`, or None if none can be."""
    if not before.id or not after.id:
        return None
    process, _, followed = after.id.partition("/")
    # The same process, with no promotion. The id changed only because Redis clears master_replid2 some time after its
    # last replica disconnects.
    if before.id.startswith(process) and not followed.strip("0"):
        return None
    if was_replica:
        return None if db.replicas else "Redis failed over without TRACER_WAIT_REPLICAS"
    return None if before.syncs and after.syncs else "Redis restarted without `appendfsync always`"
