"""The whole service, from publish to stored result, with column generation and snapshots."""

from benchmarks.load import loaded, resident_bytes
from benchmarks.timing import SIZES, Table, floor, millions, ms, times

_SEGMENT_SECONDS = 2.0
_DETECTIONS_PER_ROUND = dict(zip(SIZES, (8000, 1600, 320), strict=True))


async def measure() -> Table:
    rows = [
        [
            "Scheme",
            "Users",
            "Detections",
            "Snapshots",
            "Per detection",
            "In floors",
            "Headroom at 2 s",
            "Bytes per user",
        ]
    ]
    for scheme in ("wald", "universal"):
        for users in SIZES:
            unit = floor(users)
            async with loaded({"users": users, "scheme": scheme}) as load:
                replica = load.servers.replicas[0]
                idle, taken, snapshots = resident_bytes(replica), 0.0, 0.0
                # Long enough to hold its share of snapshots, whatever their period.
                while snapshots < 1 or taken < 15:
                    taken += await load.run(range(load.sent, load.sent + _DETECTIONS_PER_ROUND[users]))
                    snapshots = replica.metric("tracer_snapshots_total", result="saved") or 0
                cost, memory = taken / load.sent, (resident_bytes(replica) - idle) / users
                figures = [ms(cost), times(cost / unit), times(_SEGMENT_SECONDS / cost), f"{memory:.1f}"]
                rows.append([f"`{scheme}`", millions(users), f"{load.sent:,}", f"{snapshots:.0f}", *figures])
    return rows
