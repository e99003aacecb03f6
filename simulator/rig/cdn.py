"""Varnish as a CDN: a stock cache with its built-in rules, which knows nothing of the edge but its port."""

import json
import subprocess
from pathlib import Path
from typing import Self

from simulator.rig.process import HOST, MissingProgram, Process, free_port, program


class Cdn(Process):
    """Its `url` is known before it starts, as the edge needs that first. Start it with `pulling_from`."""

    def __init__(self, directory: Path) -> None:
        try:
            varnish = program("varnishd")
        except MissingProgram:
            raise MissingProgram("varnishd is not installed; on Debian, run: apt-get install varnish") from None
        port = free_port()
        # With no admin port, and as this user.
        command = [varnish, "-F", "-a", f"{HOST}:{port}", "-T", "none", "-j", "none", "-n", directory / "work"]
        super().__init__([*command, "-s", "malloc,256m", "-l", "2m", "-p", "thread_pool_min=10"], directory, port)
        self.url = f"http://{HOST}:{port}"

    def pulling_from(self, edge: Process) -> Self:
        self.command += ["-b", f"{HOST}:{edge.port}"]
        return self

    def body_bytes(self) -> tuple[int, int]:
        """How many it has pulled, and how many it has sent. Varnish counts a request a moment after its end."""
        command = [program("varnishstat"), "-n", str(self.directory / "work"), "-j"]
        counters = json.loads(subprocess.run(command, capture_output=True, check=True).stdout)["counters"]
        pulled = sum(each["value"] for name, each in counters.items() if name.endswith(".beresp_bodybytes"))
        return pulled, counters["MAIN.s_resp_bodybytes"]["value"]
