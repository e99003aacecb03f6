"""Enrolling ten million ids through the API."""

import time

from benchmarks.load import EVENT, loaded, resident_bytes
from benchmarks.timing import MILLION, Table

USERS = 10 * MILLION


async def measure() -> Table:
    async with loaded({"users": USERS + 1000}) as load:
        store, replica, keys = load.servers.store, load.servers.replicas[0], ("rows", "users")
        before, began = resident_bytes(replica), time.perf_counter()
        await load.api.enrol(EVENT, (f"customer-{number:08}" for number in range(USERS)))
        taken, grown = time.perf_counter() - began, resident_bytes(replica) - before
        stored = sum(
            store.call("MEMORY USAGE", key, "SAMPLES", 2000)
            for name in keys
            for key in store.call("KEYS", f"tracer:*:{name}")
        )
    return [
        ["Ids of 17 characters", "Time", "Ids a second", "Bytes per user in Redis", "in the process"],
        [f"{USERS:,}", f"{taken:.0f} s", f"{USERS / taken:,.0f}", f"{stored / USERS:.0f}", f"{grown / USERS:.1f}"],
    ]
