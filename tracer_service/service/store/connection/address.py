"""Where Redis is, and a client for it: standalone, Sentinel or Cluster."""

from dataclasses import dataclass, field
from typing import Any
from urllib.parse import urlsplit

from redis.asyncio import Redis, RedisCluster, Sentinel
from redis.asyncio.cluster import ClusterNode
from redis.asyncio.retry import Retry
from redis.backoff import NoBackoff

from tracer_service.errors import UserError
from tracer_service.system import urls

TIMEOUT = 3.0
_SCHEMES = ("redis", "rediss", "redis+sentinel", "rediss+sentinel")


@dataclass(frozen=True)
class RedisAddress:
    hosts: tuple[tuple[str, int], ...]
    database: int = 0
    sentinel_service: str | None = None
    tls: bool = False
    username: str | None = None
    password: str | None = field(default=None, repr=False)
    sentinel_password: str | None = field(default=None, repr=False)
    ca_file: str | None = None
    cert_file: str | None = None
    key_file: str | None = None

    @classmethod
    def parse(cls, url: str) -> "RedisAddress":
        """redis[s]://[user:password@]host:port[,host:port][/db], or redis[s]+sentinel://hosts/service."""
        address = urls.split(url, "the Redis address")
        parts = address.parts
        if parts.scheme not in _SCHEMES:
            raise UserError(f"the Redis address must start with {', '.join(f'{name}://' for name in _SCHEMES)}")
        sentinel, path = parts.scheme.endswith("+sentinel"), parts.path.strip("/")
        if parts.query or parts.fragment or not (path if sentinel else path.isdecimal() or not path):
            ending = "the Sentinel service name" if sentinel else "nothing but a database number"
            raise UserError(f"the Redis address must end in {ending}")
        try:
            hosts = [urlsplit(f"//{host}") for host in parts.netloc.split(",")]
            pairs = tuple((host.hostname or "", host.port or (26379 if sentinel else 6379)) for host in hosts)
        except ValueError:
            raise UserError("the Redis address has a malformed port") from None
        if not all(name for name, _ in pairs):
            raise UserError("the Redis address names no host")
        return cls(
            pairs,
            0 if sentinel else int(path or 0),
            path if sentinel else None,
            parts.scheme.startswith("rediss"),
            address.username,
            address.password,
        )

    def __str__(self) -> str:
        return ",".join(f"{host}:{port}" for host, port in self.hosts)

    def node(self, host: str, port: int) -> Redis:
        """A client for one server, whatever its role."""
        return Redis(host=host, port=port, db=self.database, **self._options())

    def sentinel(self) -> Sentinel:
        sentinel_options = self._options() | {"username": None, "password": self.sentinel_password}
        return Sentinel(self.hosts, sentinel_kwargs=sentinel_options, **self._options())

    def cluster(self) -> RedisCluster:
        nodes = [ClusterNode(host, port) for host, port in self.hosts]
        return RedisCluster(startup_nodes=nodes, require_full_coverage=False, **self._options())

    def _options(self) -> dict[str, Any]:
        tls = {"ssl_ca_certs": self.ca_file, "ssl_certfile": self.cert_file, "ssl_keyfile": self.key_file}
        return {
            "username": self.username,
            "password": self.password,
            "protocol": 2,
            "socket_timeout": TIMEOUT,
            "socket_connect_timeout": TIMEOUT,
            "socket_read_size": 1 << 20,
            # Retry once, to replace a connection that died in a restart. Further retries are up to the caller.
            "retry": Retry(NoBackoff(), 1),
            **({"ssl": True, **tls} if self.tls else {}),
        }
