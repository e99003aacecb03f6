"""The edge beside the same nginx serving the same files plainly, and the token routes beside /healthz."""

import asyncio
import json
import os
import re
import subprocess
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from benchmarks.load import EVENT, core_seconds, loaded
from benchmarks.timing import MILLION, Table, times
from simulator.rig.edge import AdaptedEdge, Edge
from simulator.rig.process import program
from simulator.rig.replica import Replica
from tracer_service.origin.output import OutputFolder

_VIEWERS, _SEGMENTS, _REVOKED, _SEGMENT_BYTES, _ROUNDS = 500, 8, 100, 500_000, 5
_CYCLE = """
local paths, at, body = {}, 0, io.open("body"):read("*a")
for line in io.lines("paths") do paths[#paths + 1] = line end
local headers = {}
for line in io.lines("addresses") do headers[#headers + 1] = {["X-Forwarded-For"] = line} end
request = function()
  at = at % #paths + 1
  return body == "" and wrk.format(nil, paths[at], headers[at]) or wrk.format("POST", paths[at], nil, body)
end
"""


@dataclass(frozen=True)
class Requests:
    paths: list[str]
    body: str = ""
    connections: int = 16
    seconds: int = 3
    # The viewer's address for each path, as a proxy would forward it.
    addresses: Sequence[str] = ()


def run_wrk(
    server: AdaptedEdge | Edge | Replica, requests: Requests, scratch: Path, *options: str
) -> tuple[float, float]:
    """Requests a second, and the server's CPU seconds for each."""
    lists = {"paths": "\n".join(requests.paths), "addresses": "\n".join(requests.addresses)}
    for name, text in (lists | {"body": requests.body, "cycle.lua": _CYCLE}).items():
        (scratch / name).write_text(text)
    command = [
        program("wrk"),
        "-t1",
        f"-c{requests.connections}",
        f"-d{requests.seconds}s",
        "-s",
        "cycle.lua",
        *options,
        server.url,
    ]
    before = core_seconds(server, with_workers=True)
    output = subprocess.run(command, cwd=scratch, capture_output=True, text=True, check=True).stdout
    if "Non-2xx" in output:
        raise RuntimeError(f"requests were refused:\n{output}")
    rate, count = re.findall(r"Requests/sec:\s+([\d.]+)", output)[0], re.findall(r"(\d+) requests in", output)[0]
    return float(rate), (core_seconds(server, with_workers=True) - before) / int(count)


async def _medians(
    server: AdaptedEdge | Replica, contenders: Mapping[str, Requests], scratch: Path, *options: str
) -> tuple[dict[str, float], list[float]]:
    """Each contender's rate, and its CPU seconds a request."""
    rounds = [
        [await asyncio.to_thread(run_wrk, server, each, scratch, *options) for each in contenders.values()]
        for _ in range(_ROUNDS)
    ]
    rates, costs = np.median(rounds, axis=0).T.tolist()
    return dict(zip(contenders, rates, strict=True)), costs


def _table(what: str, rates: Mapping[str, float]) -> Table:
    base = next(iter(rates.values()))
    return [[what, "A second", "Ratio"], *([name, f"{rate:,.0f}", times(rate / base)] for name, rate in rates.items())]


async def measure() -> Table:
    async with loaded({"users": MILLION}) as load:
        scratch, viewers = load.servers.directory, list(map(str, range(_VIEWERS)))
        origin = OutputFolder(scratch / "origin" / EVENT)
        for segment in range(_SEGMENTS):
            origin.add_marked(f"{segment}.ts", segment, os.urandom(_SEGMENT_BYTES), os.urandom(_SEGMENT_BYTES))
        for user in range(_VIEWERS, _VIEWERS + _REVOKED):
            await load.api.disconnect(EVENT, str(user))
        files = [f"{index % _SEGMENTS}.ts" for index in range(_VIEWERS)]
        plain = [f"/plain/{EVENT}/{'ab'[index % 3 % 2]}/{file}" for index, file in enumerate(files)]
        contenders = {"Plain nginx": Requests(plain)}
        for kind in ("window", "session"):
            tokens = await load.api.tokens(EVENT, viewers, kind=kind)
            paths = [f"/{each['token']}/{EVENT}/{file}" for each, file in zip(tokens, files, strict=True)]
            contenders[f"The edge, {kind} tokens"] = Requests(paths)
        anchor = "location /_origin/ {"
        changes = {anchor: f"location /plain/ {{ alias {scratch}/origin/; }}\n{anchor}"}
        with AdaptedEdge(scratch / "edge", scratch / "origin", load.servers.replicas[0], (), changes, 1) as edge:
            rates, costs = await _medians(edge, contenders, scratch)
    column = ["CPU a request", *(times(cost / costs[0]) for cost in costs)]
    return [[*row, cell] for row, cell in zip(_table("Segments", rates), column, strict=True)]


async def tokens() -> Table:
    async with loaded({"users": MILLION}) as load:
        replica, users = load.servers.replicas[0], list(map(str, range(1000)))
        singles = [f"/v1/events/{EVENT}/users/{user}/token" for user in users]
        bulk = "Tokens, 1,000 a request"
        contenders = {
            "`/healthz`": Requests(["/healthz"]),
            "Tokens, one a request": Requests(singles),
            "Session tokens, one a request": Requests([f"{path}?kind=session" for path in singles]),
            bulk: Requests([f"/v1/events/{EVENT}/tokens"], json.dumps({"users": users}), 2),
        }
        bearer = f"Authorization: Bearer {replica.settings['edge_token']}"
        rates, _ = await _medians(replica, contenders, load.servers.directory, "-H", bearer)
    return _table("From one replica", rates | {bulk: rates[bulk] * len(users)})
