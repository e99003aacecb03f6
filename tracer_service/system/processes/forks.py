"""Starting many processes of one program by forking, so that they start at once and share their libraries' memory.

A server process imports the program, and does nothing else but fork. It never handles the program's input, so every
fork begins clean.
"""

import gc
import os
import signal
import socket
import sys
import threading
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager, suppress
from dataclasses import dataclass

from tracer_service.system.processes import reaper
from tracer_service.system.processes.child import REAPER, Child

_PID_BYTES = 8


@dataclass(frozen=True)
class Fork:
    pid: int

    def send_signal(self, number: int) -> None:
        with suppress(ProcessLookupError):
            os.kill(self.pid, number)

    def kill(self) -> None:
        """Kill its whole process group."""
        reaper.signal_group(self.pid, signal.SIGKILL)


class ForkServer:
    def __init__(self, module: str) -> None:
        """`module` must call `serve` when it is run. The server starts with the first fork."""
        self._module, self._lock = module, threading.Lock()
        self._running: tuple[Child, socket.socket, Mapping[str, str]] | None = None

    @contextmanager
    def forked(self, connection: int, output: int, variables: Mapping[str, str]) -> Iterator[Fork]:
        """Run the program with this connection and this file for its errors. Leaving the block kills it."""
        with self._lock:
            control = self._control(variables, output)
            socket.send_fds(control, [bytes(_PID_BYTES)], [connection, output])
            if not (reply := control.recv(_PID_BYTES)):
                raise ConnectionError("the fork server has ended")
        fork = Fork(int.from_bytes(reply))
        REAPER.add(fork.pid)
        try:
            yield fork
        finally:
            fork.kill()
            REAPER.discard(fork.pid)
            # Until the server hears this, the process keeps its id, so no signal of ours can reach another process.
            with self._lock, suppress(OSError):
                control.sendall(reply)

    def _control(self, variables: Mapping[str, str], output: int) -> socket.socket:
        if self._running and (self._running[0].poll() is not None or self._running[2] != variables):
            self._running[0].stop()
            self._running[1].close()
            self._running = None
        if not self._running:
            ours, theirs = socket.socketpair()
            with theirs:
                command = [sys.executable, "-P", "-m", self._module, theirs.fileno()]
                server = Child(command, stdout=output, stderr=output, pass_fds=[theirs.fileno()], env=variables)
            self._running = server, ours, variables
        return self._running[1]


def serve(main: Callable[[socket.socket], None]) -> None:
    """Fork for each request, and call `main` with the fork's connection. Return when the parent has gone."""
    control = socket.socket(fileno=int(sys.argv[1]))
    # Otherwise a fork's garbage collection would write to every object, and so copy its page.
    gc.freeze()
    while (request := socket.recv_fds(control, _PID_BYTES, 2))[0]:
        if not (descriptors := request[1]):
            with suppress(ChildProcessError):
                os.waitpid(int.from_bytes(request[0]), 0)
            continue
        if not os.fork():
            try:
                # Not a session of its own. Linux can divide the CPU equally among sessions, which would leave the
                # parent no more than any one of a hundred forks.
                os.setpgid(0, 0)
                os.dup2(descriptors[1], 2)
                with control:
                    control.sendall(os.getpid().to_bytes(_PID_BYTES))
                main(socket.socket(fileno=descriptors[0]))
            finally:
                os._exit(0)
        for each in descriptors:
            os.close(each)
