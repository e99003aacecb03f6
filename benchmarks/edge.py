"""The edge beside the same nginx serving the same files plainly, and the token routes beside /healthz."""

import asyncio
import json
import os
import re
import statistics
import subprocess
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path

from benchmarks.load import EVENT, loaded
from benchmarks.timing import MILLION, Table, times
from simulator.rig.edge import AdaptedEdge
from simulator.rig.process import program
from tracer_service.delivery.origin.output import OutputFolder

_VIEWERS, _SEGMENTS, _REVOKED, _SEGMENT_BYTES, _ROUNDS = 500, 8, 100, 500_000, 5
_CYCLE = """
local paths, at, body = {}, 0, io.open("body"):read("*a")
for line in io.lines("paths") do paths[#paths + 1] = line end
request = function()
  at = at % #paths + 1
  return body == "" and wrk.format(nil, paths[at]) or wrk.format("POST", paths[at], nil, body)
end
"""


@dataclass(frozen=True)
class _Requests:
    paths: list[str]
    body: str = ""
    connections: int = 16


def _rate(url: str, requests: _Requests, scratch: Path, *options: str) -> float:
    for name, text in {"paths": "\n".join(requests.paths), "body": requests.body, "cycle.lua": _CYCLE}.items():
        (scratch / name).write_text(text)
    command = [program("wrk"), "-t1", f"-c{requests.connections}", "-d3s", "-s", "cycle.lua", *options, url]
    output = subprocess.run(command, cwd=scratch, capture_output=True, text=True, check=True).stdout
    if "Non-2xx" in output:
        raise RuntimeError(f"requests were refused:\n{output}")
    return float(re.findall(r"Requests/sec:\s+([\d.]+)", output)[0])


async def _medians(url: str, contenders: Mapping[str, _Requests], scratch: Path, *options: str) -> dict[str, float]:
    rounds = [
        [await asyncio.to_thread(_rate, url, each, scratch, *options) for each in contenders.values()]
        for _ in range(_ROUNDS)
    ]
    return dict(zip(contenders, map(statistics.median, zip(*rounds, strict=True)), strict=True))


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
        contenders = {"Plain nginx": _Requests(plain)}
        for kind in ("window", "session"):
            tokens = await load.api.tokens(EVENT, viewers, kind=kind)
            paths = [f"/{each['token']}/{EVENT}/{file}" for each, file in zip(tokens, files, strict=True)]
            contenders[f"The edge, {kind} tokens"] = _Requests(paths)
        anchor = "location /_origin/ {"
        changes = {anchor: f"location /plain/ {{ alias {scratch}/origin/; }}\n{anchor}"}
        with AdaptedEdge(scratch / "edge", scratch / "origin", load.servers.replicas[0], (), changes, 1) as edge:
            return _table("Segments", await _medians(edge.url, contenders, scratch))


async def tokens() -> Table:
    async with loaded({"users": MILLION}) as load:
        replica, users = load.servers.replicas[0], list(map(str, range(1000)))
        singles = [f"/v1/events/{EVENT}/users/{user}/token" for user in users]
        bulk = "Tokens, 1,000 a request"
        contenders = {
            "`/healthz`": _Requests(["/healthz"]),
            "Tokens, one a request": _Requests(singles),
            "Session tokens, one a request": _Requests([f"{path}?kind=session" for path in singles]),
            bulk: _Requests([f"/v1/events/{EVENT}/tokens"], json.dumps({"users": users}), 2),
        }
        bearer = f"Authorization: Bearer {replica.settings['edge_token']}"
        rates = await _medians(replica.url, contenders, load.servers.directory, "-H", bearer)
    return _table("From one replica", rates | {bulk: rates[bulk] * len(users)})
