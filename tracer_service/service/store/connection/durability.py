"""Whether Redis can lose data: its unsafe settings, and whether a restart or a failover may have lost writes."""

from contextlib import suppress
from dataclasses import dataclass
from typing import Any, Self

from redis.exceptions import RedisError, ResponseError

from tracer_service.service.store.connection.database import Database
from tracer_service.service.store.errors import StoreUnavailable

_SAFE = {
    "appendonly": ("yes", "a restart loses everything since the last dump"),
    "appendfsync": ("always", "a power cut loses the last acknowledged detections"),
    "no-appendfsync-on-rewrite": ("no", "a power cut during a log rewrite loses acknowledged detections"),
    "maxmemory-policy": ("noeviction", "a full memory silently drops keys"),
}
_OUT_OF_MEMORY_ADVICE = "so the system kills it when memory runs out; set maxmemory to half of its machine's memory"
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


async def risks(db: Database) -> tuple[list[str], list[str]]:
    """Two lists: the primaries' unsafe settings, and notes on settings that are hidden or suspicious."""
    found, notes = [], []
    for host, port in await db.primaries():
        try:
            info, settings = await _read(db, host, port)
        except RedisError as error:
            raise StoreUnavailable(f"Redis at {host}:{port}: {error}") from None
        found += [f"Redis {host}:{port}: {risk}" for risk in _risks_of(info, settings, db.replicas)]
        if hidden := [name for name in _SAFE if name not in settings] + ([] if info else ["replicas", "maxmemory"]):
            notes.append(f"Redis {host}:{port} does not show these, so check them by hand: {', '.join(hidden)}")
        if info.get("maxmemory", 0) >= info.get("total_system_memory", 0) > 0:
            notes.append(f"Redis {host}:{port}: its maxmemory is more than its machine has, {_OUT_OF_MEMORY_ADVICE}")
    return found, notes


async def _read(db: Database, host: str, port: int) -> tuple[dict[str, Any], dict[str, Any]]:
    """A server's INFO and settings, as far as it shows them. CONFIG, and even INFO, may be disabled."""
    info: dict[str, Any] = {}
    settings: dict[str, Any] = {}
    async with db.address.node(host, port) as server:
        with suppress(ResponseError):
            info = await server.info()
        if "maxmemory_policy" in info:
            settings["maxmemory-policy"] = info["maxmemory_policy"]
        if "aof_enabled" in info:
            settings["appendonly"] = "yes" if info["aof_enabled"] else "no"
        with suppress(ResponseError):
            settings |= {str(name): value for name, value in (await server.config_get(*_SAFE)).items()}
    return info, settings


def _risks_of(info: dict[str, Any], settings: dict[str, Any], awaited: int) -> list[str]:
    found = [
        f"{name} is {settings[name]}, so {loss}; set it to {safe}"
        for name, (safe, loss) in _SAFE.items()
        if settings.get(name, safe) != safe
    ]
    if not info:
        return found
    if int(str(info["redis_version"]).split(".")[0]) < 7:
        found.append(f"version {info['redis_version']} is older than 7.0")
    replicas = info.get("connected_slaves", 0)
    if replicas and not awaited:
        found.append("it has replicas that writes do not wait for, so a failover loses data; set --wait-replicas")
    if replicas < awaited:
        found.append(f"--wait-replicas is {awaited} but {replicas} are connected, so writes cannot finish")
    if info.get("maxmemory") == 0:
        found.append(f"it has no maxmemory, {_OUT_OF_MEMORY_ADVICE}")
    if info.get("maxmemory") and info["used_memory"] > 0.8 * info["maxmemory"]:
        found.append("over 80% of maxmemory is used; when it is full, detections wait in the broker")
    return found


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
