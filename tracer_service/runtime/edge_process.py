"""Running nginx in the foreground, for as long as this process lives."""

import shutil
import signal
import subprocess
import sys
from collections.abc import Callable
from pathlib import Path

from tracer_service.delivery.edge import files, nginx
from tracer_service.delivery.edge.addresses import bracketed
from tracer_service.runtime.embedded import die_with_parent, directory


def run(settings: files.EdgeSettings, state: Path, say: Callable[[str], None]) -> None:
    try:
        with directory.locked(state) as lock:
            # They may hold another origin's files.
            for folder in ("cache", "playlists"):
                shutil.rmtree(state / folder, ignore_errors=True)
            command = nginx.in_the_foreground(files.write(settings, state))
            say(f"Starting the edge at http://{bracketed(settings.host)}:{settings.port}/<token>/<event>/<file>")
            _relay([sys.executable, "-I", die_with_parent.__file__, str(lock), *command], lock, say)
    except directory.DirectoryBusy:
        raise ValueError(f"another edge is running from {state}") from None


def _relay(command: list[str], lock: int, say: Callable[[str], None]) -> None:
    """nginx writes to a pipe, as it cannot open the socket that systemd gives for standard error."""
    pipe, fatal = subprocess.PIPE, None
    with subprocess.Popen(command, stdin=pipe, stderr=pipe, pass_fds=[lock], start_new_session=True) as server:
        lifeline, messages = server.stdin, server.stderr
        assert lifeline and messages
        for number in (signal.SIGTERM, signal.SIGINT, signal.SIGQUIT):
            signal.signal(number, lambda *_: lifeline.close())
        for raw in messages:
            line = raw.decode(errors="replace").strip()
            if "[emerg]" in line:
                fatal = fatal or line.partition("[emerg] ")[2].split(": ", 1)[-1]
            else:
                say(line)
    if server.returncode:
        raise ChildProcessError(f"nginx stopped: {fatal or f'exit status {server.returncode}'}")
