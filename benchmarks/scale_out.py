"""Many feeds, several replicas, and the loss of one."""

import asyncio
import os
import time

import psutil

from benchmarks.load import loaded, resident_bytes
from benchmarks.timing import MILLION, Table, millions, ms, times
from simulator.rig.deployment import Topology
from simulator.rig.process import Process


async def many_feeds() -> Table:
    rows = [["Scheme", "Feeds", "One segment on every feed", "Headroom at 2 s", "Process memory"]]
    feeds, segments = [f"feed-{number}" for number in range(100)], 160
    for scheme in ("wald", "universal"):
        async with loaded({"users": MILLION, "scheme": scheme, "max_feeds": len(feeds)}) as load:
            # In step, as live feeds are, so that no feed can batch its commits.
            taken = sum([await load.run(range(segment, segment + 1), feeds) for segment in range(segments)])
            memory = resident_bytes(load.servers.replicas[0])
        cost = taken / segments
        rows.append([f"`{scheme}`", f"{len(feeds)} of 1 M", ms(cost), times(2 / cost), f"{memory / 1e9:.1f} GB"])
    return rows


def _pin(process: Process, core: int) -> None:
    for thread in psutil.Process(process.child.pid).threads():
        os.sched_setaffinity(thread.id, {core})


async def cluster() -> Table:
    rows, baseline = [["Store", "Replicas", "Detections a second", "Against the first row"]], 0.0
    feeds, cores = [f"feed-{number}" for number in range(8)], sorted(os.sched_getaffinity(0))
    setups: list[tuple[Topology, int]] = [("standalone", 1), ("cluster", 1), ("cluster", 2)]
    for topology, replicas in setups:
        async with loaded({"users": 10 * MILLION, "scheme": "wald"}, topology, replicas) as load:
            # A core each stands in for a machine each.
            for replica, core in zip(load.servers.replicas, cores, strict=False):
                _pin(replica, core)
            await load.run(range(10), feeds)
            rate = 500 * len(feeds) / await load.run(range(10, 510), feeds)
        baseline = baseline or rate
        rows.append(
            [
                "one Redis" if topology == "standalone" else "three-node cluster",
                str(replicas),
                f"{rate:,.0f}",
                times(rate / baseline),
            ]
        )
    return rows


async def recovery() -> Table:
    rows = [["Scheme", "Users", "From kill -9 to the next stored result"]]
    for scheme, users in (
        ("wald", 10 * MILLION),
        ("wald", 100 * MILLION),
        ("universal", MILLION),
        ("universal", 10 * MILLION),
    ):
        async with loaded({"users": users, "scheme": scheme}) as load:
            doomed = load.servers.replicas[0]
            await load.run(range(600))
            # At a live pace from here, which is when snapshots are taken at their usual rate.
            for segment in range(600, 664):
                await load.run(range(segment, segment + 1))
                await asyncio.sleep(0.4)
            await asyncio.to_thread(load.servers.add_replica)
            began = time.perf_counter()
            doomed.kill()
            await load.run(range(664, 665))
            rows.append([f"`{scheme}`", millions(users), f"{time.perf_counter() - began:.1f} s"])
    return rows
