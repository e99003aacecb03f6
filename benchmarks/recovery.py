"""The loss of a replica."""

import asyncio
import time

from benchmarks.load import loaded
from benchmarks.timing import MILLION, Table, millions


async def measure() -> Table:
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
