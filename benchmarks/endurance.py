"""Memory and cost per detection over a very long event."""

from benchmarks.load import loaded, resident_bytes
from benchmarks.timing import MILLION, Table, ms, times

_STRETCH = 20_000


async def measure() -> Table:
    rows, first = [["Detections so far", "Per detection", "Against the first stretch", "Process memory"]], 0.0
    async with loaded({"users": MILLION}) as load:
        for start in range(0, 100_000, _STRETCH):
            cost = await load.run(range(start, start + _STRETCH)) / _STRETCH
            first, memory = first or cost, resident_bytes(load.servers.replicas[0])
            rows.append([f"{load.sent:,}", ms(cost), times(cost / first), f"{memory / 1e6:.0f} MB"])
    return rows
