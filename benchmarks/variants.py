"""What eight variants cost the service and the edge, beside two."""

import asyncio
import os
import statistics
from collections.abc import Sequence
from contextlib import AsyncExitStack
from random import Random

import numpy as np

from benchmarks.edge import Requests, run_wrk
from benchmarks.load import EVENT, OUTSIDER, Load, core_seconds, loaded, resident_bytes
from benchmarks.timing import MILLION, Table, times
from simulator.rig.edge import AdaptedEdge
from simulator.rig.process import HOST
from tracer_service.origin.output import OutputFolder
from tracer_service.tracing.feed.detection import Detection

_COUNTS = (2, 8)
_USERS, _LONE_FEEDS, _COALITIONS, _MOST_DELAY = 10 * MILLION, 100, 2, 60
_ROUNDS, _SEGMENTS_A_ROUND, _WARM_ROUNDS = 14, 40, 8
_VIEWERS, _LISTED, _SEGMENT_BYTES = 500, 10, 500_000


class _Night:
    """Restreams at different delays, read with shares. A lone one changes to a new account when it has been caught."""

    def __init__(self, load: Load, variants: int) -> None:
        self.load, self._variants, self._random = load, variants, Random(0)
        self._delays = [self._random.randrange(_MOST_DELAY) for _ in range(_LONE_FEEDS + _COALITIONS)]
        self._rows, self._unused = list(range(_LONE_FEEDS)), _LONE_FEEDS

    async def play(self, first: int) -> float:
        """Play one round, and return the service's CPU seconds for each detection."""
        load, replica = self.load, self.load.servers.replicas[0]
        code, used = (await load.catalogue.find(EVENT)).code, core_seconds(replica)
        caught = {int(each["user"]) for each in await load.api.standings(EVENT)}
        for feed, row in enumerate(self._rows):
            if row in caught:
                self._rows[feed], self._unused = self._unused, self._unused + 1
        accounts = [[row] for row in self._rows] + [[OUTSIDER + each for each in range(10)]] * _COALITIONS
        for head in range(first + _MOST_DELAY, first + _MOST_DELAY + _SEGMENTS_A_ROUND):
            batch = []
            for feed, (rows, delay) in enumerate(zip(accounts, self._delays, strict=True)):
                symbol = int(code.rows([self._random.choice(rows)], np.array([head - delay]))[0, 0])
                shares = [float(each == symbol) for each in range(self._variants)]
                batch.append((f"tv-{feed}", Detection(head - delay, symbol, 0.99, shares=shares)))
            await load.publish(batch)
            await load.drained()
        return (core_seconds(replica) - used) / (_SEGMENTS_A_ROUND * len(accounts))


async def _service(stack: AsyncExitStack) -> tuple[Table, list[Load]]:
    nights = []
    for variants in _COUNTS:
        load = await stack.enter_async_context(loaded({"users": _USERS, "max_feeds": 200, "variants": variants}))
        await load.api.enrol(EVENT, map(str, range(2000)))
        nights.append(_Night(load, variants))
    rounds = [[await night.play(at * _SEGMENTS_A_ROUND) for night in nights] for at in range(_ROUNDS)]
    cpu = [1e3 * statistics.fmean(each) for each in zip(*rounds[_WARM_ROUNDS:], strict=True)]
    memory = [resident_bytes(night.load.servers.replicas[0]) / 2**20 for night in nights]
    rows = [_row("The service's CPU for a detection", cpu, "{:.2f} ms"), _row("Its memory", memory, "{:,.0f} MiB")]
    return rows, [night.load for night in nights]


async def _edge(loads: Sequence[Load], stack: AsyncExitStack) -> Table:
    contenders: dict[str, list[tuple[AdaptedEdge, Requests]]] = {}
    for load, variants in zip(loads, _COUNTS, strict=True):
        scratch, replica, users = load.servers.directory, load.servers.replicas[0], [f"v{n}" for n in range(_VIEWERS)]
        origin = OutputFolder(scratch / "origin" / EVENT)
        for segment in range(_LISTED):
            origin.add_marked(f"{segment}.ts", segment, *(os.urandom(_SEGMENT_BYTES) for _ in range(variants)))
        listed = "".join(f"#EXTINF:2,\n{segment}.ts\n" for segment in range(_LISTED))
        origin.put("live.m3u8", f"#EXTM3U\n#EXT-X-TARGETDURATION:2\n{listed}".encode())
        await load.api.enrol(EVENT, users)
        folders = [f"/{each['token']}/{EVENT}" for each in await load.api.tokens(EVENT, users, kind="session")]
        segments = Requests([f"{each}/{at % _LISTED}.ts" for at, each in enumerate(folders)], seconds=2)
        playlists = Requests([f"{each}/live.m3u8" for each in folders], seconds=2)
        # No request follows a CDN address, so nothing needs to listen there.
        cdns = [f"http://{HOST}:1"]
        direct = stack.enter_context(AdaptedEdge(scratch / "direct", scratch / "origin", replica, workers=1))
        cached = stack.enter_context(
            AdaptedEdge(scratch / "cached", scratch / "origin", replica, workers=1, cdns=cdns, reply_cache=True)
        )
        for name, pair in {
            "a segment": (direct, segments),
            "a playlist, with a CDN": (cached, playlists),
            "a redirect to the CDN": (cached, segments),
        }.items():
            contenders.setdefault(name, []).append(pair)
    rows = []
    for name, pairs in contenders.items():
        rounds = [[(await asyncio.to_thread(run_wrk, *each, scratch))[1] for each in pairs] for _ in range(5)]
        rows.append(_row(f"The edge's CPU for {name}", (1e6 * np.median(rounds, axis=0)).tolist(), "{:.0f} µs"))
    return rows


def _row(what: str, figures: Sequence[float], form: str) -> list[str]:
    return [what, *map(form.format, figures), times(figures[1] / figures[0])]


async def measure() -> Table:
    async with AsyncExitStack() as stack:
        service, loads = await _service(stack)
        return [["Cost", *(f"{each} variants" for each in _COUNTS), "Ratio"], *service, *await _edge(loads, stack)]
