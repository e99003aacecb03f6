"""Hundreds of restreams, each coming back with a new account whenever it is cut off."""

import asyncio
import statistics
import time
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager
from dataclasses import dataclass
from itertools import product
from typing import Any

from benchmarks.load import EVENT, Load, core_seconds, loaded, pin, resident_bytes
from benchmarks.timing import MILLION, Table, floor, millions, ms, times
from simulator.live.crowd import Crowd
from simulator.live.match import Report
from simulator.pirates.scenario import Scenario
from simulator.rig.deployment import Topology
from simulator.rig.process import Process
from tracer_service.protocol.client.detector import Detector

_SEGMENT_SECONDS = 2.0
_SPARES, _LONGEST_LAG = 7, 150


@dataclass
class _Match:
    load: Load
    crowd: Crowd

    def core_seconds(self, processes: list[Process] | None = None) -> float:
        return sum(map(core_seconds, processes or self.load.servers.replicas))

    async def in_step(self, segments: int) -> float:
        """The seconds that these segments take, if each comes as soon as the one before is stored."""
        began = time.perf_counter()
        for _ in range(segments):
            await self.crowd.advance()
            await self.load.counted(self.crowd.sent)
            await self.crowd.learn_of_cuts()
        return time.perf_counter() - began

    def catches(self, field: str = "caught") -> int:
        return sum(len(getattr(report, field)) for report in self.crowd.reports)


@asynccontextmanager
async def _match(
    settings: dict[str, Any], lone: int, colluding: int, topology: Topology = "standalone", replicas: int = 1
) -> AsyncIterator[_Match]:
    """Every third lone source is read with 5% errors and 5% erasures. Coalitions are of three, with no lag."""
    noisy: dict[str, Any] = {"error_rate": 0.05, "erasure_rate": 0.05}
    lags = [number * _LONGEST_LAG // (lone - 1) for number in range(lone)]
    scenarios = [Scenario(1, spares=_SPARES, delay=lag, **noisy if at % 3 == 0 else {}) for at, lag in enumerate(lags)]
    scenarios += [Scenario(3, spares=_SPARES)] * colluding
    cast = [
        (Report(EVENT, f"feed-{number}", [f"{number}-{account}" for account in range(each.accounts)]), each)
        for number, each in enumerate(scenarios)
    ]
    async with (
        loaded(settings | {"max_feeds": len(cast)}, topology, replicas) as load,
        Detector(load.servers.broker.url(), EVENT) as detector,
    ):
        await load.api.enrol(EVENT, (user for report, _ in cast for user in report.pirates))
        await (crowd := Crowd(load.api, detector, cast, seed=0)).prepare()
        yield _Match(load, crowd)


async def measure() -> Table:
    rows = [["Feeds", "Users", "Core time a detection", "In floors", "Headroom at 2 s", "Replica's memory"]]
    for users, feeds in product((MILLION, 10 * MILLION), (100, 1000)):
        unit = floor(users)
        async with _match({"users": users}, feeds, 0) as match:
            await match.in_step(_LONGEST_LAG + 1)
            before, sent = match.core_seconds(), match.crowd.sent
            segment = await match.in_step(64) / 64
            cost = (match.core_seconds() - before) / (match.crowd.sent - sent)
            memory = resident_bytes(match.load.servers.replicas[0])
        figures = [ms(cost), f"{cost / unit:.2f}", times(_SEGMENT_SECONDS / segment), f"{memory / 1e9:.1f} GB"]
        rows.append([f"{feeds:,}", millions(users), *figures])
    return rows


async def real_time() -> Table:
    """It is wound forward until every feed is on air and the coalitions have lanes, and then goes by the clock."""
    async with _match({"users": 10 * MILLION}, 1000, 4) as match:
        load, crowd, replica = match.load, match.crowd, match.load.servers.replicas[0]
        await match.in_step(220)
        servers: list[Process] = [load.servers.store, load.servers.broker]
        spent, caught = [match.core_seconds(), match.core_seconds(servers)], match.catches()
        began, behind, memory, segments = time.monotonic(), [], [], 120
        for segment in range(1, segments + 1):
            due = began + segment * _SEGMENT_SECONDS
            await crowd.advance(due=due)
            await crowd.learn_of_cuts()
            await asyncio.sleep(due - time.monotonic())
            behind.append((crowd.sent - await load.count()) / len(crowd.reports))
            memory.append(resident_bytes(replica))
        seconds = time.monotonic() - began
        cores = [(match.core_seconds() - spent[0]) / seconds, (match.core_seconds(servers) - spent[1]) / seconds]
        return [
            ["1,000 lone feeds, 4 coalitions, 10 million users", f"{seconds:.0f} s for {segments} segments"],
            [
                "Segments behind as the next begins, median and most",
                f"{statistics.median(behind):.2f}, {max(behind):.2f}",
            ],
            ["Cores used by the replica", f"{cores[0]:.2f}"],
            ["Cores used by Redis and Mosquitto", f"{cores[1]:.2f}"],
            ["Replica's memory, at most", f"{max(memory) / 1e9:.1f} GB"],
            ["Disconnects", f"{match.catches() - caught:,}"],
            ["Innocent users accused", str(match.catches("innocents"))],
        ]


async def shared() -> Table:
    """A core each stands in for a machine each, though the servers and the pirates take their part of both."""
    rows = [
        ["Replicas on a three-node cluster", "Feeds of each", "Core time a segment, each", "Busiest against one alone"]
    ]
    alone = 0.0
    for count in (1, 2):
        async with _match({"users": 10 * MILLION}, 400, 0, "cluster", count) as match:
            replicas = match.load.servers.replicas
            pin(replicas)
            await match.in_step(_LONGEST_LAG + 1)
            before = [match.core_seconds([each]) for each in replicas]
            await match.in_step(48)
            costs = [(match.core_seconds([each]) - spent) / 48 for each, spent in zip(replicas, before, strict=True)]
            owned = [f"{each.metric('tracer_owned_feeds'):.0f}" for each in replicas]
        alone = alone or costs[0]
        rows.append([str(count), ", ".join(owned), ", ".join(map(ms, costs)), times(max(costs) / alone)])
    return rows
