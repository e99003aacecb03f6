"""Finding the Redis settings under which a crash or a full memory loses data."""

from redis.exceptions import RedisError, ResponseError

from tracer_service.store.database import Database
from tracer_service.store.errors import StoreUnavailable

_SAFE = {
    "appendonly": ("yes", "a restart loses everything since the last dump"),
    "appendfsync": ("always", "a power cut loses the last acknowledged detections"),
    "no-appendfsync-on-rewrite": ("no", "a power cut during a log rewrite loses acknowledged detections"),
    "maxmemory-policy": ("noeviction", "a full memory silently drops keys"),
}


async def risks(db: Database) -> list[str]:
    found = []
    for host, port in await db.primaries():
        try:
            found += [f"Redis {host}:{port}: {risk}" for risk in await _risks_of(db, host, port)]
        except RedisError as error:
            raise StoreUnavailable(f"Redis at {host}:{port}: {error}") from None
    return found


async def _risks_of(db: Database, host: str, port: int) -> list[str]:
    async with db.address.node(host, port) as server:
        info = await server.info()
        try:
            settings = await server.config_get(*_SAFE)
        except ResponseError:
            return [f"CONFIG GET is not allowed, so check by hand: {', '.join(_SAFE)}"]
    found = [
        f"{name} is {settings.get(name)}, so {loss}; set it to {safe}"
        for name, (safe, loss) in _SAFE.items()
        if settings.get(name) != safe
    ]
    if int(str(info["redis_version"]).split(".")[0]) < 7:
        found.append(f"version {info['redis_version']} is older than 7.0")
    replicas = info.get("connected_slaves", 0)
    if replicas and not db.replicas:
        found.append("it has replicas that writes do not wait for, so a failover loses data; set --wait-replicas")
    if replicas < db.replicas:
        found.append(f"--wait-replicas is {db.replicas} but {replicas} are connected, so writes cannot finish")
    if info.get("maxmemory") and info["used_memory"] > 0.8 * info["maxmemory"]:
        found.append("over 80% of maxmemory is used; when it is full, detections wait in the broker")
    return found
