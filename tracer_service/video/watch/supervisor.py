"""Running the decoder process, and starting it again when it crashes or hangs."""

import os
import pickle
import socket
import sys
import tempfile
import threading
from collections.abc import Callable, Generator, Iterator
from contextlib import closing
from dataclasses import replace

from tracer_service.processes.child import Child
from tracer_service.video.watch.messages import Alive, Batch, Channel, End, Job, Picture, Problem

# Longer than any network timeout, so that the decoder reports a slow server itself before it is taken to have hung.
HUNG_SECONDS = 25.0
_MOST_RESTARTS_IN_ONE_PLACE = 3
_TUNING = {
    # Idle BLAS threads would spin on every core.
    "OPENBLAS_NUM_THREADS": "1",
    # By default, glibc returns each picture's memory to the kernel, which then has to page it in again for the next
    # one.
    "MALLOC_MMAP_THRESHOLD_": str(16 << 20),
    "MALLOC_TRIM_THRESHOLD_": str(32 << 20),
}


class Supervisor:
    def __init__(self, job: Job, answer: Callable[[Batch], float | None], stop: threading.Event) -> None:
        self._job, self._answer, self._stop = job, answer, stop
        self._position: int | None = None
        self._process: Child | None = None

    def messages(self) -> Generator[Alive | Picture | Problem | End, None, None]:
        """Yield the decoder's messages until the stream ends or `stop` is set."""
        threading.Thread(target=self._kill_when_stopped, daemon=True).start()
        stuck = 0
        while not self._stop.is_set():
            began = self._position
            try:
                yield from self._run_once()
                return
            except ChildProcessError as error:
                if self._stop.is_set():
                    return
                stuck = stuck + 1 if self._position == began else 0
                if stuck == _MOST_RESTARTS_IN_ONE_PLACE and (self._job.once or self._job.address.startswith("file:")):
                    yield End(f"{error}, {stuck} times at the same place")
                    return
                yield Problem(str(error), disconnected=True)
            self._stop.wait(min(stuck, 5))

    def _run_once(self) -> Iterator[Alive | Picture | Problem | End]:
        ours, theirs = socket.socketpair()
        ours.settimeout(HUNG_SECONDS)
        # The decoder handles hostile input, so it gets none of the service's secrets.
        variables = {name: value for name, value in os.environ.items() if not name.startswith("TRACER_")}
        command = [sys.executable, "-P", "-m", "tracer_service.video.watch.decoder", str(theirs.fileno())]
        with tempfile.TemporaryFile() as output, closing(Channel(ours)) as channel:
            with theirs:
                process = self._process = Child(
                    command,
                    stdout=output,
                    stderr=output,
                    pass_fds=[theirs.fileno()],
                    env=variables | _TUNING,
                )
            try:
                yield from self._converse(channel)
                return
            except TimeoutError:
                cause = f"the decoder did nothing for {HUNG_SECONDS:.0f} s"
            except (EOFError, ConnectionError, pickle.UnpicklingError):
                cause = "the decoder crashed"
            finally:
                process.kill()
                process.wait()
            output.seek(0)
            last_line = output.read().decode(errors="replace").strip().rpartition("\n")[2]
            raise ChildProcessError(f"{cause} ({last_line:.200})" if last_line else cause)

    def _converse(self, channel: Channel) -> Iterator[Alive | Picture | Problem | End]:
        channel.send(replace(self._job, resume_after=self._position))
        while not self._stop.is_set():
            message = channel.receive()
            if isinstance(message, Batch):
                channel.send(self._answer(message))
                continue
            if isinstance(message, Alive) and message.position is not None:
                self._position = message.position
            yield message
            if isinstance(message, End):
                return

    def _kill_when_stopped(self) -> None:
        """Kill the decoder once `stop` is set, so that Ctrl-C does not have to wait for a network timeout."""
        self._stop.wait()
        if self._process:
            self._process.kill()
