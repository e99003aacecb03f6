"""Running nginx in the foreground, for as long as this process lives."""

import shutil
import signal
import subprocess
import threading
import time
from collections.abc import Callable
from pathlib import Path

from tracer_service.edge import files, nginx
from tracer_service.errors import UserError
from tracer_service.protocol import embedded_folder as directory
from tracer_service.system.processes.child import Child
from tracer_service.system.urls import bracketed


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
        raise UserError(f"another edge is running from {state}") from None


def _relay(command: list[str], lock: int, say: Callable[[str], None]) -> None:
    """Run nginx and pass its messages to `say`.

    nginx writes to a pipe, because it cannot open the socket that systemd provides as standard error.
    """
    fatal: list[str] = []
    stop = threading.Event()

    def read() -> None:
        assert server.stderr
        for raw in server.stderr:
            line = raw.decode(errors="replace").strip()
            if "[emerg]" in line:
                fatal.append(line.partition("[emerg] ")[2].split(": ", 1)[-1])
            else:
                say(line)

    for number in (signal.SIGTERM, signal.SIGINT, signal.SIGQUIT):
        signal.signal(number, lambda *_: stop.set())
    with Child(command, stderr=subprocess.PIPE, pass_fds=[lock]) as server:
        # Wait for the master process and not for the pipe to close, because the workers hold the pipe too.
        (reader := threading.Thread(target=read)).start()
        while server.poll() is None and not stop.is_set():
            time.sleep(0.05)
        status = server.stop()
        reader.join()
    if status:
        how = f"its master process was killed by signal {-status}" if status < 0 else f"exit status {status}"
        raise ChildProcessError(f"nginx stopped: {fatal[0] if fatal else how}")
