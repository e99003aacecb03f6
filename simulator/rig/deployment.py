"""A store, a broker and any number of replicas that share them."""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, field
from pathlib import Path
from typing import Literal

from simulator.rig import stores
from simulator.rig.broker import Mosquitto
from simulator.rig.replica import Replica, new_secrets
from simulator.rig.stores import Managed, RedisServer, Watched

Topology = Literal["standalone", "sentinel", "managed", "cluster", "replicated-cluster"]


@dataclass
class Deployment:
    directory: Path
    stores: list[RedisServer]
    pair: Watched | Managed | None
    broker: Mosquitto
    settings: dict[str, object]
    stack: ExitStack
    replicas: list[Replica] = field(default_factory=list)

    @property
    def store(self) -> RedisServer:
        return self.pair.primary if self.pair else self.stores[0]

    def add_replica(self, **overrides: object) -> Replica:
        replica = Replica(self.directory / f"replica-{len(self.replicas)}", **self.settings | overrides)
        self.replicas.append(self.stack.enter_context(replica))
        return replica.until_ready()


@contextmanager
def deployment(
    directory: Path, topology: Topology = "standalone", replicas: int = 1, **settings: object
) -> Iterator[Deployment]:
    with ExitStack() as stack:
        pair: Watched | Managed | None = None
        if topology == "sentinel":
            servers = (pair := stack.enter_context(stores.watched(directory))).servers
        elif topology == "managed":
            servers = (pair := stack.enter_context(stores.managed(directory))).servers
        elif topology == "standalone":
            servers = [stack.enter_context(RedisServer(directory / "redis"))]
        else:
            servers = stack.enter_context(stores.cluster(directory, replicated=topology == "replicated-cluster"))
        broker = stack.enter_context(Mosquitto(directory / "mosquitto"))
        peers = {
            "redis": (pair or servers[0]).url,
            "mqtt": broker.url("tracer"),
            "wait_replicas": int(not all(server.is_primary for server in servers)),
        }
        running = Deployment(directory, servers, pair, broker, {**new_secrets(), **peers, **settings}, stack)
        for _ in range(replicas):
            running.add_replica()
        yield running
