"""`tracer origin` as a child process."""

from collections.abc import Mapping
from pathlib import Path

from simulator.rig.process import Process
from simulator.rig.replica import TRACER


class Origin(Process):
    """It follows `packager`/a and `packager`/b. `variables` say how to reach the service and the broker."""

    def __init__(self, event: str, packager: Path, out: Path, variables: Mapping[str, str], *options: object) -> None:
        command = [*TRACER, "origin", event, packager / "a", packager / "b", "--out", out.resolve(), *options]
        super().__init__(command, packager / "follower", 0, variables)
        self._lock = out / event / ".lock"

    def answers(self) -> bool:
        return self._lock.exists()
