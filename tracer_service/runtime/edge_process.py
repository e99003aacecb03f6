"""Running nginx in the foreground, for as long as this process lives."""

import shutil
import signal
import subprocess
from collections.abc import Callable
from pathlib import Path

from tracer_service.delivery.edge import files, nginx
from tracer_service.network.urls import bracketed
from tracer_service.processes.child import Child
from tracer_service.runtime.embedded import directory


def run(settings: files.EdgeSettings, state: Path, say: Callable[[str], None]) -> None:
    try:
        with directory.locked(state) as lock:
            # Clear the caches, which may hold files from a different origin.
            for folder in ("cache", "playlists"):
                shutil.rmtree(state / folder, ignore_errors=True)
            command = nginx.in_the_foreground(files.write(settings, state))
            say(f"Starting the edge at http://{bracketed(settings.host)}:{settings.port}/<token>/<event>/<file>")
            _relay(command, lock, say)
    except directory.DirectoryBusy:
        raise ValueError(f"another edge is running from {state}") from None


def _relay(command: list[str], lock: int, say: Callable[[str], None]) -> None:
    """Run nginx and pass its messages to `say`.

    nginx writes to a pipe, because it cannot open the socket that systemd provides as standard error.
    """
    fatal = None
    with Child(command, stderr=subprocess.PIPE, pass_fds=[lock]) as server:
        assert server.stderr
        for number in (signal.SIGTERM, signal.SIGINT, signal.SIGQUIT):
            signal.signal(number, lambda *_: server.terminate())
        for raw in server.stderr:
            line = raw.decode(errors="replace").strip()
            if "[emerg]" in line:
                fatal = fatal or line.partition("[emerg] ")[2].split(": ", 1)[-1]
            else:
                say(line)
        server.wait()
    if server.returncode:
        raise ChildProcessError(f"nginx stopped: {fatal or f'exit status {server.returncode}'}")
