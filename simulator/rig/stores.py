"""Redis: one server, a primary and replicas under Sentinel, or a cluster."""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import redis
from redis.backoff import NoBackoff
from redis.retry import Retry

from simulator.rig.process import DEPLOY, HOST, Process, free_port, program, wait_for

SERVICE = "tracer"
_SLOTS = 16_384


class RedisServer(Process):
    def __init__(self, directory: Path, *options: object, config: Path = DEPLOY / "redis/redis.conf") -> None:
        port = free_port()
        # A copy, because Redis rewrites its configuration in a failover.
        directory.mkdir(parents=True, exist_ok=True)
        own = directory / "server.conf"
        own.write_text(config.read_text().replace("dir /data", "dir ."))
        super().__init__([program("redis-server"), own, *options, "--bind", HOST, "--port", port], directory, port)
        self.url = f"redis://{HOST}:{port}"
        self.client = redis.Redis(HOST, port, protocol=2, socket_timeout=20, retry=Retry(NoBackoff(), 1))

    def call(self, *command: object) -> Any:
        client: Any = self.client
        return client.execute_command(*command)

    def answers(self) -> bool:
        try:
            return bool(self.call("PING"))
        except redis.AuthenticationError:
            return True
        except redis.RedisError:
            return False


@dataclass
class Watched:
    servers: list[RedisServer]
    sentinel: RedisServer

    @property
    def url(self) -> str:
        return f"redis+sentinel://{HOST}:{self.sentinel.port}/{SERVICE}"

    @property
    def primary(self) -> RedisServer:
        port = int(self.sentinel.call("SENTINEL", "GET-MASTER-ADDR-BY-NAME", SERVICE)[1])
        return next(server for server in self.servers if server.port == port)

    def settled(self) -> bool:
        """Whether every replica follows the primary, and Sentinel could promote it."""
        with suppress(redis.RedisError):
            seen = [
                dict(zip(each[::2], each[1::2], strict=True))
                for each in self.sentinel.call("SENTINEL", "REPLICAS", SERVICE)
            ]
            ready = sum(each[b"flags"] == b"slave" and each[b"master-link-status"] == b"ok" for each in seen)
            return bool(ready == self.primary.call("INFO")["connected_slaves"] == len(self.servers) - 1)
        return False


@contextmanager
def watched(directory: Path) -> Iterator[Watched]:
    with ExitStack() as stack:
        primary = stack.enter_context(RedisServer(directory / "redis-0"))
        replica = stack.enter_context(RedisServer(directory / "redis-1"))
        replica.call("REPLICAOF", HOST, primary.port)
        replica.call("CONFIG", "REWRITE")
        wait_for(lambda: replica.call("INFO")["master_link_status"] == "up", "replication")
        config = directory / "sentinel.conf"
        config.write_text(
            f"sentinel monitor {SERVICE} {HOST} {primary.port} 1\n"
            f"sentinel down-after-milliseconds {SERVICE} 2000\nsentinel failover-timeout {SERVICE} 5000\n"
        )
        sentinel = stack.enter_context(RedisServer(directory / "sentinel", "--sentinel", config=config))
        group = Watched([primary, replica], sentinel)
        wait_for(group.settled, "Sentinel to see the replica")
        yield group


@contextmanager
def cluster(directory: Path, size: int = 3) -> Iterator[list[RedisServer]]:
    with ExitStack() as stack:
        buses = [free_port() for _ in range(size)]
        nodes = [
            stack.enter_context(
                RedisServer(directory / f"node-{bus}", "--cluster-enabled", "yes", "--cluster-port", bus)
            )
            for bus in buses
        ]
        for index, node in enumerate(nodes):
            node.call("CLUSTER", "ADDSLOTSRANGE", _SLOTS * index // size, _SLOTS * (index + 1) // size - 1)
            node.call("CLUSTER", "MEET", HOST, nodes[0].port, buses[0])
        wait_for(lambda: all(node.call("CLUSTER INFO")["cluster_state"] == "ok" for node in nodes), "the cluster")
        yield nodes
