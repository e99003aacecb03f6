"""Varnish as a CDN: a stock cache with its default rules, which knows only the edge's port."""

import json
import subprocess
from pathlib import Path
from typing import Self

from simulator.rig.process import HOST, MissingProgram, Process, free_port, program


class Cdn(Process):
    """A Varnish process.

    Its `url` is known before it starts, because the edge needs it first. Call `pulling_from` before starting it.
    """

    def __init__(self, directory: Path) -> None:
        try:
            varnish = program("varnishd")
        except MissingProgram:
            raise MissingProgram("varnishd is not installed; on Debian, run: apt-get install varnish") from None
        port = free_port()
        # Run with no admin port, and as the current user.
        command = [varnish, "-F", "-a", f"{HOST}:{port}", "-T", "none", "-j", "none", "-n", directory / "work"]
        super().__init__([*command, "-s", "malloc,256m", "-l", "2m", "-p", "thread_pool_min=10"], directory, port)
        self.url = f"http://{HOST}:{port}"

    def pulling_from(self, edge: Process) -> Self:
        self.command += ["-b", f"{HOST}:{edge.port}"]
        return self

    def body_bytes(self) -> tuple[int, int]:
        """Return the body bytes pulled from the edge, and those sent to viewers.

        Varnish counts a request shortly after it ends.
        """
        command = [program("varnishstat"), "-n", str(self.directory / "work"), "-j"]
        counters = json.loads(subprocess.run(command, capture_output=True, check=True).stdout)["counters"]
        pulled = sum(each["value"] for name, each in counters.items() if name.endswith(".beresp_bodybytes"))
        return pulled, counters["MAIN.s_resp_bodybytes"]["value"]
