"""The whole service, from publish to stored result, with column generation and snapshots."""

import asyncio
import time
from collections.abc import Awaitable, Callable
from typing import Any

import httpx
import numpy as np

from benchmarks.load import Load, loaded, resident_bytes
from benchmarks.timing import SIZES, Table, floor, millions, ms, times
from tracer_service.tracing.feed.detection import Detection

_SEGMENT_SECONDS = 2.0
_DETECTIONS_PER_ROUND = dict(zip(SIZES, (8000, 1600, 320), strict=True))
_UNTIL_PROMOTED = 272
_Run = Callable[[Load, range], Awaitable[float]]


async def _probe(load: Load, answers: list[float]) -> None:
    """How long the event loop takes to answer while it is scoring."""
    async with httpx.AsyncClient(timeout=60, trust_env=False) as http:
        while True:
            began = time.perf_counter()
            await http.get(f"{load.servers.replicas[0].url}/healthz")
            answers.append(time.perf_counter() - began)
            await asyncio.sleep(0.1)


async def _run_out_of_step(load: Load, segments: range) -> float:
    """The dearest feed: it has mixes, and a correction beside its test."""
    shown, began = await load.shown(segments), time.perf_counter()
    await load.publish([("tv", Detection(each.segment + 3, mix=0.9 if each.symbol else 0.1)) for each in shown])
    await load.drained()
    return time.perf_counter() - began


async def _row(label: str, settings: dict[str, Any], users: int, run: _Run = Load.run) -> list[str]:
    unit, answers = floor(users), list[float]()
    async with loaded(settings | {"users": users}) as load:
        replica, probing = load.servers.replicas[0], asyncio.create_task(_probe(load, answers))
        idle, taken, snapshots = resident_bytes(replica), 0.0, 0.0
        await run(load, range(_UNTIL_PROMOTED))
        # Long enough to hold its share of snapshots, whatever their period.
        while snapshots < 1 or taken < 15:
            taken += await run(load, range(load.sent, load.sent + _DETECTIONS_PER_ROUND[users]))
            snapshots = replica.metric("tracer_snapshots_total", result="saved") or 0
        probing.cancel()
        cost, memory = taken / (load.sent - _UNTIL_PROMOTED), (resident_bytes(replica) - idle) / users
    figures = [ms(cost), times(cost / unit), times(_SEGMENT_SECONDS / cost), f"{memory:.1f}"]
    return [label, millions(users), *figures, ms(float(np.percentile(answers, 99)))]


async def measure() -> Table:
    header = [
        "Scheme",
        "Users",
        "Each",
        "In floors",
        "Headroom at 2 s",
        "Bytes per user",
        "`/healthz` p99",
    ]
    return [
        header,
        *[await _row("`wald`", {"scheme": "wald"}, users) for users in SIZES],
        *[await _row("`universal`", {}, users) for users in SIZES],
        await _row("`universal`, corrected", {}, SIZES[1], _run_out_of_step),
    ]
