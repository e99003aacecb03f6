"""A store, a broker and any number of replicas that share them."""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, field
from pathlib import Path
from typing import Literal

from simulator.rig import stores
from simulator.rig.broker import Mosquitto
from simulator.rig.replica import Replica, new_secrets
from simulator.rig.stores import RedisServer, Watched

Topology = Literal["standalone", "sentinel", "cluster"]


@dataclass
class Deployment:
    directory: Path
    stores: list[RedisServer]
    watched: Watched | None
    broker: Mosquitto
    settings: dict[str, object]
    stack: ExitStack
    replicas: list[Replica] = field(default_factory=list)

    @property
    def store(self) -> RedisServer:
        return self.watched.primary if self.watched else self.stores[0]

    def add_replica(self, **overrides: object) -> Replica:
        replica = Replica(self.directory / f"replica-{len(self.replicas)}", **self.settings | overrides)
        self.replicas.append(self.stack.enter_context(replica))
        return replica.until_ready()


@contextmanager
def deployment(
    directory: Path, topology: Topology = "standalone", replicas: int = 1, **settings: object
) -> Iterator[Deployment]:
    with ExitStack() as stack:
        watched = stack.enter_context(stores.watched(directory)) if topology == "sentinel" else None
        if watched:
            servers = watched.servers
        elif topology == "cluster":
            servers = stack.enter_context(stores.cluster(directory))
        else:
            servers = [stack.enter_context(RedisServer(directory / "redis"))]
        broker = stack.enter_context(Mosquitto(directory / "mosquitto"))
        peers = {
            "redis": (watched or servers[0]).url,
            "mqtt": broker.url("tracer"),
            "wait_replicas": int(bool(watched)),
        }
        running = Deployment(directory, servers, watched, broker, {**new_secrets(), **peers, **settings}, stack)
        for _ in range(replicas):
            running.add_replica()
        yield running
