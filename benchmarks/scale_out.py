"""Several replicas, and the loss of one."""

import asyncio
import time

from benchmarks.load import loaded, pin
from benchmarks.timing import MILLION, Table, millions, times
from simulator.rig.deployment import Topology


async def cluster() -> Table:
    rows, baseline = [["Store", "Replicas", "Detections a second", "Against the first row"]], 0.0
    feeds = [f"feed-{number}" for number in range(8)]
    setups: list[tuple[Topology, int]] = [("standalone", 1), ("cluster", 1), ("cluster", 2)]
    for topology, replicas in setups:
        async with loaded({"users": 10 * MILLION, "scheme": "wald"}, topology, replicas) as load:
            # A core each stands in for a machine each.
            pin(load.servers.replicas)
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
