"""From publishing the deciding detection to hearing the disconnect."""

import asyncio
import time

import numpy as np

from benchmarks.load import EVENT, Load, loaded
from benchmarks.timing import MILLION, Table, millions, ms
from tracer_service.protocol.bus import topics
from tracer_service.tracing.feed.detection import Detection

_ACCOUNTS = 50
# One account after another restreams for this long.
_TURN = 110


async def _script(load: Load, accounts: int) -> list[Detection]:
    return [
        Detection(segment, symbol)
        for turn in range(accounts)
        for segment, symbol in enumerate(await load.api.pattern(EVENT, str(turn), turn * _TURN, _TURN), turn * _TURN)
    ]


async def _latencies(load: Load, accounts: int) -> list[float]:
    script = await _script(load, accounts)
    # A replay says which detections will decide, so that each can be sent on its own to an idle service.
    deciding = sorted({each["segment"] for each in (await load.api.replay_detections(EVENT, script))["accusations"]})
    await load.broker.subscribe(topics.notice(EVENT, "disconnect"))
    latencies = []
    for segment in deciding:
        await load.publish([("tv", each) for each in script[load.sent : segment]])
        await load.drained()
        began = time.perf_counter()
        await load.publish([("tv", script[segment])])
        load.broker.acknowledge(await asyncio.wait_for(load.broker.take(), 60))
        latencies.append(time.perf_counter() - began)
    return latencies


async def measure() -> Table:
    rows = [["Users", "Disconnects", "p50", "p99"]]
    for users in (MILLION, 10 * MILLION):
        async with loaded({"users": users}) as load:
            latencies = await _latencies(load, _ACCOUNTS)
        rows.append([millions(users), str(len(latencies)), *map(ms, np.percentile(latencies, [50, 99]))])
    return rows
