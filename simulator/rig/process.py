"""A child process that can be stopped, killed, paused and started again."""

import os
import random
import re
import shutil
import signal
import socket
import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Self, TypeVar

from tracer_service.edge import files
from tracer_service.system.processes.child import Child
from tracer_service.system.urls import is_listening

DEPLOY = files.DEPLOY
Result = TypeVar("Result")
HOST = "127.0.0.1"
_DEBIAN_PACKAGES = {
    "promtool": "prometheus",
    "systemd-analyze": "systemd",
    "mosquitto_passwd": "mosquitto",
    "mosquitto_pub": "mosquitto-clients",
    "nginx": "nginx libnginx-mod-http-js",
}
_handed_out: set[int] = set()


class MissingProgram(OSError):
    pass


def program(name: str) -> str:
    found = shutil.which(name, path=os.pathsep.join([os.environ.get("PATH", ""), "/usr/sbin", "/usr/local/sbin"]))
    if found is None:
        from_debian = f"on Debian or Ubuntu, run: apt-get install {_DEBIAN_PACKAGES.get(name, name)}"
        raise MissingProgram(f"{name} is not installed; {'conda-forge has it' if name == 'mediamtx' else from_debian}")
    return found


def free_port() -> int:
    """Return a free port below the ephemeral range, which no outgoing connection can take during a restart."""
    while True:
        port = random.SystemRandom().randrange(12_000, 32_000)
        with suppress(OSError), socket.create_server((HOST, port)):
            if port not in _handed_out:
                _handed_out.add(port)
                return port


def wait_for(condition: Callable[[], Result | None], what: str, seconds: float = 60, pause: float = 0.02) -> Result:
    deadline = time.monotonic() + seconds
    while not (result := condition()):
        if time.monotonic() > deadline:
            raise TimeoutError(f"waited {seconds:g} s for {what}")
        time.sleep(pause)
    return result


def replaced(text: str, replacements: Mapping[str, object]) -> str:
    """Apply the replacements. Raise if one does not match, so that an edit to the text cannot silently undo it."""
    if missing := [old for old in replacements if old not in text]:
        raise ValueError(f"the text to adapt no longer holds {missing[0]!r}")
    either = "|".join(map(re.escape, sorted(replacements, key=len, reverse=True)))
    return re.sub(either, lambda found: str(replacements[found[0]]), text) if replacements else text


def adapted(name: str, replacements: Mapping[str, object]) -> str:
    """Return the text of a file in deploy/, with the replacements applied."""
    return replaced((DEPLOY / name).read_text(), replacements)


class Process:
    def __init__(
        self, command: Sequence[object], directory: Path, port: int, env: Mapping[str, str] | None = None
    ) -> None:
        self.command = list(map(str, command))
        self.directory, self.port, self.env = directory, port, env
        self.log = directory / "output.log"
        self._child: Child | None = None

    def __enter__(self) -> Self:
        return self.start()

    def __exit__(self, *_: object) -> None:
        self.stop()

    @property
    def child(self) -> Child:
        assert self._child is not None, "not started"
        return self._child

    def start(self) -> Self:
        self.directory.mkdir(parents=True, exist_ok=True)
        with self.log.open("ab") as output:
            self._child = Child(self.command, cwd=self.directory, env=self.env, stdout=output, stderr=output)
        try:
            wait_for(self._is_up, f"{self.command[0]} to start", 120)
        except BaseException:
            self.kill()
            raise
        return self

    def stop(self) -> int:
        return self.child.stop()

    def kill(self) -> int:
        self.child.kill()
        return self.child.wait()

    @contextmanager
    def paused(self) -> Iterator[None]:
        self.child.send_signal(signal.SIGSTOP)
        try:
            yield
        finally:
            self.child.send_signal(signal.SIGCONT)

    def answers(self) -> bool:
        return is_listening(HOST, self.port)

    def check(self) -> None:
        if self.child.poll() is not None:
            raise ChildProcessError(f"{self.command[0]} exited: {self.log.read_text(errors='replace')[-1500:]}")

    def _is_up(self) -> bool:
        self.check()
        return self.answers()
