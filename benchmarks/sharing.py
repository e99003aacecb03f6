"""What counting networks costs an edge, with the reporter's own CPU time included."""

import asyncio
import os
import tempfile
from collections.abc import Sequence
from contextlib import ExitStack
from pathlib import Path

import numpy as np
import psutil

from benchmarks.edge import Requests, run_wrk
from benchmarks.load import EVENT, loaded
from benchmarks.timing import Table, times
from simulator.rig.edge import AdaptedEdge, Edge
from tracer_service.origin.output import OutputFolder

_VIEWERS, _SEGMENT_BYTES, _ROUNDS, _SECONDS = 5000, 500_000, 3, 10
# One viewer in so many is a phone that uses two networks.
_PHONES = 50
_CDN = "https://cdn.example"


async def _side_by_side(edges: Sequence[AdaptedEdge | Edge], requests: Requests) -> list[float]:
    """Load the edges at the same time, and return the CPU seconds that each uses for a request.

    They share one core, so that changes in the machine's speed affect both alike.
    """
    for edge in edges:
        for process in psutil.Process(edge.child.pid).children(recursive=True):
            process.cpu_affinity([min(os.sched_getaffinity(0))])
    pairs = [(edge, Path(tempfile.mkdtemp(dir=edge.directory))) for edge in edges]
    runs = await asyncio.gather(*(asyncio.to_thread(run_wrk, edge, requests, each) for edge, each in pairs))
    return [cost for _, cost in runs]


async def measure() -> Table:
    table: Table = [["The edge sends", "CPU a request", "With counting", "Rate with counting", "Requests not counted"]]
    async with loaded({"users": _VIEWERS}) as load:
        scratch, replica = load.servers.directory, load.servers.replicas[0]
        origin = scratch / "origin"
        OutputFolder(origin / EVENT).add_marked("0.ts", 0, os.urandom(_SEGMENT_BYTES), os.urandom(_SEGMENT_BYTES))
        viewers = list(map(str, range(_VIEWERS)))
        await load.api.enrol(EVENT, viewers)
        tokens = await load.api.tokens(EVENT, viewers)
        paths = [f"/{each['token']}/{EVENT}/0.ts" for each in tokens]
        paths = [path for at, path in enumerate(paths) for _ in range(1 if at % _PHONES else 2)]
        addresses = [f"10.{at >> 8}.{at & 255}.1" for at in range(len(paths))]
        requests = Requests(paths, seconds=_SECONDS, addresses=addresses)
        for index, (what, cdns) in enumerate({"Segments": [], "Redirects to a CDN": [_CDN]}.items()):
            name = f"counting-{index}"
            options = ["--name", name, "--trusted-proxy", "127.0.0.1", *(f"--cdn={each}" for each in cdns)]
            alone = AdaptedEdge(scratch / f"{index}", origin, replica, workers=1, cdns=cdns, reply_cache=bool(cdns))
            with ExitStack() as stack:
                edges = (
                    stack.enter_context(alone),
                    stack.enter_context(Edge(scratch / name, origin, replica, *options, workers=1)),
                )
                rounds = [await _side_by_side(edges, requests) for _ in range(_ROUNDS)]
            [lost] = [each["lost"] for each in await load.api.edges() if each["edge"] == name]
            without, counting = np.median(rounds, axis=0)
            rate = float(np.median([plain / counted for plain, counted in rounds]))
            table.append([what, f"{without * 1e6:,.0f} µs", f"{counting * 1e6:,.0f} µs", times(rate), f"{lost:,}"])
    return table
