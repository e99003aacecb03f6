"""Redis: one server, a primary and a replica under Sentinel or behind one address, or a cluster."""

import selectors
import socket
import socketserver
import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Self

import redis
from redis.backoff import NoBackoff
from redis.retry import Retry

from simulator.rig.process import DEPLOY, HOST, Process, free_port, program, wait_for

SERVICE = "tracer"
_SLOTS = 16_384


class Endpoint(socketserver.ThreadingTCPServer):
    """A TCP relay: one address in front of several servers, like that of a managed service or a load balancer.

    New connections go to the port `target`, and changing it does not affect open ones.
    """

    daemon_threads = True
    request_queue_size = 128

    def __init__(self, target: int) -> None:
        self.target, self.port = target, free_port()
        super().__init__((HOST, self.port), _Relay)

    def __enter__(self) -> Self:
        threading.Thread(target=self.serve_forever, args=[0.05], daemon=True).start()
        return self

    def __exit__(self, *_: object) -> None:
        self.shutdown()
        self.server_close()


class _Relay(socketserver.BaseRequestHandler):
    server: Endpoint

    def handle(self) -> None:
        with (
            suppress(OSError),
            socket.create_connection((HOST, self.server.target)) as upstream,
            selectors.DefaultSelector() as selector,
        ):
            for source, sink in ((self.request, upstream), (upstream, self.request)):
                source.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
                selector.register(source, selectors.EVENT_READ, (source, sink))
            while True:
                for ready, _ in selector.select():
                    source, sink = ready.data
                    if not (data := source.recv(1 << 20)):
                        return
                    sink.sendall(data)


class RedisServer(Process):
    def __init__(self, directory: Path, *options: object, config: Path = DEPLOY / "redis/redis.conf") -> None:
        port = free_port()
        # Use a copy of the configuration, because Redis rewrites it in a failover.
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

    @property
    def is_primary(self) -> bool:
        return bool(self.call("INFO")["role"] == "master")

    def follow(self, primary: "RedisServer") -> None:
        self.call("REPLICAOF", HOST, primary.port)
        self.call("CONFIG", "REWRITE")
        self.until_in_step()

    def until_in_step(self) -> None:
        def linked() -> bool:
            with suppress(redis.BusyLoadingError):
                return bool(self.call("INFO").get("master_link_status") == "up")
            return False

        wait_for(linked, "replication")


@contextmanager
def pair(directory: Path) -> Iterator[list[RedisServer]]:
    """A primary and its replica."""
    with RedisServer(directory / "redis-0") as primary, RedisServer(directory / "redis-1") as replica:
        replica.follow(primary)
        yield [primary, replica]


@dataclass
class Managed:
    servers: list[RedisServer]
    endpoint: Endpoint

    @property
    def url(self) -> str:
        return f"redis://{HOST}:{self.endpoint.port}"

    @property
    def primary(self) -> RedisServer:
        return next(server for server in self.servers if server.port == self.endpoint.target)

    def switch(self) -> None:
        """Fail over: the address moves to the replica, and the old primary stays up as its replica."""
        old, new = sorted(self.servers, key=lambda server: server is not self.primary)
        old.call("FAILOVER")
        wait_for(lambda: new.is_primary, "the promotion")
        self.endpoint.target = new.port
        old.until_in_step()


@contextmanager
def managed(directory: Path) -> Iterator[Managed]:
    with pair(directory) as servers, Endpoint(servers[0].port) as endpoint:
        yield Managed(servers, endpoint)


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
        primary, replica = stack.enter_context(pair(directory))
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
def cluster(directory: Path, size: int = 3, replicated: bool = False) -> Iterator[list[RedisServer]]:
    """Start a cluster, and yield its primaries. If `replicated`, a replica of each follows them in the list."""
    with ExitStack() as stack:
        buses = [free_port() for _ in range(size * (1 + replicated))]
        nodes = [
            stack.enter_context(
                RedisServer(directory / f"node-{bus}", "--cluster-enabled", "yes", "--cluster-port", bus)
            )
            for bus in buses
        ]
        for index, node in enumerate(nodes):
            if index < size:
                node.call("CLUSTER", "ADDSLOTSRANGE", _SLOTS * index // size, _SLOTS * (index + 1) // size - 1)
            node.call("CLUSTER", "MEET", HOST, nodes[0].port, buses[0])
        wait_for(lambda: all(node.call("CLUSTER INFO")["cluster_state"] == "ok" for node in nodes), "the cluster")
        for primary, replica in zip(nodes, nodes[size:], strict=False):
            replica.call("CLUSTER", "REPLICATE", primary.call("CLUSTER", "MYID"))
        for replica in nodes[size:]:
            replica.until_in_step()
        yield nodes
