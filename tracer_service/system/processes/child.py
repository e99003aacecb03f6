"""A child process that never outlives this one."""

import os
import signal
import subprocess
import sys
import threading
from collections.abc import Sequence
from contextlib import suppress
from types import TracebackType
from typing import Any

from tracer_service.system.processes import reaper


class _Reaper:
    """Tells the reaper.py process which children are running. That process is started with the first child."""

    def __init__(self) -> None:
        # Re-entrant, because a signal handler may stop a child.
        self._lock, self._children = threading.RLock(), set[int]()
        self._pipe: int | None = None

    def add(self, child: int) -> None:
        with self._lock:
            self._children.add(child)
            if not self._send(f"+{child}\n"):
                self._start()

    def discard(self, child: int) -> bool:
        """Return whether the child was listed."""
        with self._lock:
            if is_listed := child in self._children:
                self._children.remove(child)
                self._send(f"-{child}\n")
            return is_listed

    def _send(self, lines: str) -> bool:
        with suppress(BrokenPipeError):
            return self._pipe is not None and os.write(self._pipe, lines.encode()) > 0
        return False

    def _start(self) -> None:
        if self._pipe is not None:
            os.close(self._pipe)
        theirs, self._pipe = os.pipe()
        command, nowhere = [sys.executable, "-I", "-S", reaper.__file__], subprocess.DEVNULL
        self._process = subprocess.Popen(command, stdin=theirs, stdout=nowhere, stderr=nowhere, start_new_session=True)
        os.close(theirs)
        self._send("".join(f"+{each}\n" for each in self._children))


REAPER = _Reaper()


class Child(subprocess.Popen[bytes]):
    """A child in its own session, so that Ctrl-C reaches only the parent, which can then stop its children in order."""

    def __init__(self, command: Sequence[object], **options: Any) -> None:
        """`options` are passed to Popen."""
        options.setdefault("stdin", subprocess.DEVNULL)
        super().__init__(list(map(str, command)), **options, start_new_session=True)
        REAPER.add(self.pid)

    def __exit__(self, kind: type | None, error: BaseException | None, trace: TracebackType | None) -> None:
        """Leaving the block kills a child that is still running."""
        self.kill()
        with suppress(BrokenPipeError):
            super().__exit__(kind, error, trace)

    def poll(self) -> int | None:
        if (status := super().poll()) is not None:
            self._clean_up()
        return status

    def wait(self, timeout: float | None = None) -> int:
        status = super().wait(timeout)
        self._clean_up()
        return status

    def _clean_up(self) -> None:
        """Kill any workers that the child left behind. They would hold its port and its locks, unsupervised."""
        if REAPER.discard(self.pid):
            reaper.signal_group(self.pid, signal.SIGKILL)

    def kill(self) -> None:
        """Kill the child's whole process group, which includes workers such as nginx's."""
        if self.poll() is None:
            reaper.signal_group(self.pid, signal.SIGKILL)

    def stop(self) -> int:
        """Ask the child to end, and kill it if it does not. Return its exit status."""
        self.terminate()
        self.send_signal(signal.SIGCONT)
        try:
            return self.wait(reaper.PATIENCE_SECONDS)
        except subprocess.TimeoutExpired:
            self.kill()
            return self.wait()
