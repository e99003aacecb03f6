"""`tracer origin` as a child process."""

from collections.abc import Mapping, Sequence
from pathlib import Path

from simulator.rig.process import Process
from simulator.rig.replica import TRACER


class Origin(Process):
    """A `tracer origin` process that follows `packager`/a and `packager`/b.

    `variables` say how to reach the service and the broker. `source` replaces the two folders, either with two URLs or
    with `--listen` and an address.
    """

    def __init__(
        self,
        event: str,
        packager: Path,
        out: Path,
        variables: Mapping[str, str],
        *options: object,
        source: Sequence[object] = (),
    ) -> None:
        source = source or (packager / "a", packager / "b")
        command = [*TRACER, "origin", event, *source, "--out", out.resolve(), *options]
        super().__init__(command, packager / "follower", 0, variables)
        self._lock = out / event / ".lock"

    def answers(self) -> bool:
        return self._lock.exists()
