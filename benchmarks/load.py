"""A real deployment under load from one detector."""

import asyncio
import os
import tempfile
import time
from collections.abc import AsyncIterator, Sequence
from contextlib import asynccontextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import psutil

from simulator.rig.deployment import Deployment, Topology, deployment
from simulator.rig.process import Process
from tracer_service.protocol.bus import messages, topics
from tracer_service.protocol.bus.address import BrokerAddress
from tracer_service.protocol.bus.connection import Connection, connect
from tracer_service.protocol.client.api import Client
from tracer_service.service.store.catalogue import Catalogue
from tracer_service.service.store.connection.address import RedisAddress
from tracer_service.service.store.connection.database import Database
from tracer_service.service.store.event import read_state
from tracer_service.tracing.feed.detection import Detection
from tracer_service.tracing.feed.record import Outcome

EVENT = "benchmark"
# A source that is nobody's row is never caught, so its feed keeps lanes and the whole horizon.
OUTSIDER = 1 << 31
_PATIENCE = 1200
_IN_FLIGHT = 500


def resident_bytes(process: Process) -> int:
    return int(psutil.Process(process.child.pid).memory_info().rss)


def core_seconds(process: Process, with_workers: bool = False) -> float:
    """nginx works in its children. Redis's come and go, so they cannot be counted."""
    parent = psutil.Process(process.child.pid)
    return sum(
        sum(each.cpu_times()[:2]) for each in (parent, *(parent.children(recursive=True) if with_workers else ()))
    )


def pin(processes: Sequence[Process]) -> None:
    """Each to a core of its own."""
    for process, core in zip(processes, sorted(os.sched_getaffinity(0)), strict=False):
        for thread in psutil.Process(process.child.pid).threads():
            os.sched_setaffinity(thread.id, {core})


@dataclass
class Load:
    servers: Deployment
    api: Client
    broker: Connection
    catalogue: Catalogue
    sent: int = 0

    async def publish(self, batch: Sequence[tuple[str, Detection]]) -> None:
        """One message for each detection, as a live detector sends them."""
        for first in range(0, len(batch), _IN_FLIGHT):
            await self.broker.publish(
                (topics.detections(EVENT, feed), messages.encode_detections([detection]))
                for feed, detection in batch[first : first + _IN_FLIGHT]
            )
        self.sent += len(batch)

    async def count(self) -> int:
        """The detections traced. It asks Redis itself: the API would be a load of its own on what is being measured."""
        db, event = self.catalogue.db, await self.catalogue.find(EVENT)
        outcomes = [outcome.name.lower() for outcome in Outcome if not outcome.is_repeat]
        feeds = (await read_state(db, event)).feeds.values()
        found = await db.many([("HMGET", feed.keys.state, *outcomes) for feed in feeds])
        return sum(int(count or 0) for counts in found for count in counts)

    async def counted(self, count: int, pause: float = 0.03) -> None:
        async with asyncio.timeout(_PATIENCE):
            while await self.count() < count:
                await asyncio.sleep(pause)

    async def drained(self, pause: float = 0.03) -> None:
        await self.counted(self.sent, pause)

    async def shown(self, segments: range, row: int = OUTSIDER) -> list[Detection]:
        code = (await self.catalogue.find(EVENT)).code
        return list(map(Detection, segments, code.rows([row], np.array(segments))[0].tolist()))

    async def run(self, segments: range) -> float:
        """Seconds from the first publish until every result is stored."""
        detections, began = await self.shown(segments), time.perf_counter()
        await self.publish([("tv", each) for each in detections])
        await self.drained()
        return time.perf_counter() - began


@asynccontextmanager
async def loaded(
    settings: dict[str, Any], topology: Topology = "standalone", replicas: int = 1, **config: object
) -> AsyncIterator[Load]:
    """Every row of the capacity is scored, enrolled or not, so a thousand enrolled users are enough."""
    with (
        tempfile.TemporaryDirectory(prefix="tracer-bench-") as name,
        deployment(Path(name), topology, replicas, **config) as servers,
    ):
        async with servers.replicas[-1].client() as api, connect(BrokerAddress.parse(servers.broker.url())) as broker:
            await api.create_event(EVENT, settings)
            await api.enrol(EVENT, map(str, range(1000)))
            db = Database(RedisAddress.parse(servers.store.url))
            yield Load(servers, api, broker, Catalogue(db, bytes.fromhex(str(servers.settings["master_key"]))))
            await db.close()
        # Spares the replicas a parting snapshot.
        for replica in servers.replicas:
            replica.kill()
