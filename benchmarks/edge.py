"""The edge beside the same nginx serving the same files plainly, and tokens issued per second."""

import asyncio
import os
import re
import statistics
import subprocess
from pathlib import Path

from benchmarks.load import EVENT, loaded
from benchmarks.timing import MILLION, Table, times
from simulator.rig.edge import Edge
from simulator.rig.process import program
from simulator.video.origin import Origin, segment_name

_VIEWERS, _SEGMENTS, _REVOKED = 500, 8, 100
_CYCLE = """
local paths, at = {}, 0
for line in io.lines("%s") do paths[#paths + 1] = line end
request = function() at = at %% #paths + 1; return wrk.format(nil, paths[at]) end
"""


def _rate(url: str, paths: list[str], scratch: Path, *options: str) -> float:
    (scratch / "paths").write_text("\n".join(paths))
    (scratch / "cycle.lua").write_text(_CYCLE % (scratch / "paths"))
    command = [program("wrk"), "-t1", "-c16", "-d4s", "-s", str(scratch / "cycle.lua"), *options, url]
    output = subprocess.run(command, capture_output=True, text=True, check=True).stdout
    if "Non-2xx" in output:
        raise RuntimeError(f"requests were refused:\n{output}")
    return float(re.findall(r"Requests/sec:\s+([\d.]+)", output)[0])


async def measure() -> Table:
    async with loaded({"users": MILLION}) as load:
        scratch, replica = load.servers.directory, load.servers.replicas[0]
        origin = Origin(scratch / "origin" / EVENT, 2.0)
        for segment in range(_SEGMENTS):
            origin.add(segment, os.urandom(500_000), os.urandom(500_000))
        for user in range(_VIEWERS, _VIEWERS + _REVOKED):
            await load.api.disconnect(EVENT, str(user))
        tokens = [(await load.api.token(EVENT, str(user)))["token"] for user in range(_VIEWERS)]
        files = [segment_name(index % _SEGMENTS) for index in range(_VIEWERS)]
        paths = {
            "plain": [f"/plain/{EVENT}/{'ab'[index % 3 % 2]}/{file}" for index, file in enumerate(files)],
            "edge": [f"/{token}/{EVENT}/{file}" for token, file in zip(tokens, files, strict=True)],
        }
        anchor = "location /_origin/ {"
        changes = {
            anchor: f"location /plain/ {{ alias {scratch}/origin/; }}\n{anchor}",
            "worker_processes 2": "worker_processes 1",
        }
        with Edge(scratch / "edge", scratch / "origin", replica, changes=changes) as edge:
            rounds = [
                [await asyncio.to_thread(_rate, edge.url, each, scratch) for each in paths.values()] for _ in range(5)
            ]
        plain, marked = map(statistics.median, zip(*rounds, strict=True))
        routes = [f"/v1/events/{EVENT}/users/{user}/token" for user in range(_VIEWERS)]
        bearer = f"Authorization: Bearer {replica.settings['edge_token']}"
        issued = await asyncio.to_thread(_rate, replica.url, routes, scratch, "-H", bearer)
    return [
        ["Plain requests a second", "Edge requests a second", "Edge / plain", "Tokens a second, one replica"],
        [f"{plain:,.0f}", f"{marked:,.0f}", times(marked / plain), f"{issued:,.0f}"],
    ]
