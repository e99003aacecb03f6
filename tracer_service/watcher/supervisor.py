"""Running the decoder process within its source's share of the watcher, and starting it again when it fails."""

import os
import pickle
import socket
import tempfile
import threading
from collections.abc import Callable, Generator, Iterator
from contextlib import closing
from dataclasses import replace

from tracer_service.system.processes.forks import Fork, ForkServer
from tracer_service.watcher.budget import Share
from tracer_service.watcher.messages import Alive, Batch, Channel, DiskWanted, End, Fault, Job, Message, Order, Problem

# Longer than any network timeout, so that the decoder reports a slow server itself before it is taken to have hung.
HUNG_SECONDS = 25.0
# How long a source waits after it was stopped because the watcher's memory was full.
MEMORY_WAIT_SECONDS = 10.0
_CHECK_SECONDS = 0.5
_MOST_RESTARTS_IN_ONE_PLACE = 3
_NO_MEMORY = "the watcher's sources have filled its --memory-megabytes, and this one used the most"
_TUNING = {
    # Idle BLAS threads would spin on every core.
    "OPENBLAS_NUM_THREADS": "1",
    # By default, glibc returns each picture's memory to the kernel, which then has to page it in again for the next
    # one.
    "MALLOC_MMAP_THRESHOLD_": str(16 << 20),
    "MALLOC_TRIM_THRESHOLD_": str(32 << 20),
}
_DECODERS = ForkServer("tracer_service.watcher.decoder")


class Supervisor:
    def __init__(self, job: Job, answer: Callable[[Batch], Order | None], share: Share, stop: threading.Event) -> None:
        self._job, self._answer, self._share, self._stop = job, answer, share, stop
        self._position: int | None = None
        # How long the decoder has run since this thread began to wait for its next message.
        self._silent_seconds, self._is_waiting = 0.0, False

    def messages(self) -> Generator[Message, None, None]:
        """Yield the decoder's messages until the stream ends or `stop` is set."""
        stuck = 0
        while not self._stop.is_set():
            began = self._position
            problem = yield from self._run_once()
            if problem is None or self._stop.is_set():
                return
            stuck = stuck + 1 if self._position == began else 0
            if stuck == _MOST_RESTARTS_IN_ONE_PLACE and (self._job.once or self._job.address.startswith("file:")):
                yield End(replace(problem, message=f"{problem.message}, {stuck} times at the same place"))
                return
            yield problem
            self._stop.wait(MEMORY_WAIT_SECONDS if self._share.lacks_memory else min(stuck, 5))

    def _run_once(self) -> Generator[Message, None, Problem | None]:
        """Yield one decoder's messages. If it fails, return the reason."""
        (ours, theirs), has_ended = socket.socketpair(), threading.Event()
        # The decoder handles hostile input, so it gets none of the service's secrets.
        variables = {name: value for name, value in os.environ.items() if not name.startswith("TRACER_")} | _TUNING
        with tempfile.TemporaryFile() as output, closing(Channel(ours)) as channel, theirs:
            try:
                with (
                    _DECODERS.forked(theirs.fileno(), output.fileno(), variables) as process,
                    self._share.running(process),
                ):
                    theirs.close()
                    self._silent_seconds = 0.0
                    threading.Thread(target=self._kill_when_needed, args=(process, has_ended), daemon=True).start()
                    for message in self._converse(channel):
                        if isinstance(message, Fault):
                            return _ours(message.message, message.traceback)
                        yield message
                    return None
            except (EOFError, ConnectionError, pickle.UnpicklingError):
                if self._share.lacks_memory:
                    return _ours(_NO_MEMORY)
                if self._silent_seconds >= HUNG_SECONDS:
                    return _ours(f"the decoder did nothing for {HUNG_SECONDS:.0f} s")
                output.seek(0)
                return _ours("a fault in the watcher: the decoder crashed", output.read(4096).decode(errors="replace"))
            finally:
                has_ended.set()

    def _converse(self, channel: Channel) -> Iterator[Message | Fault]:
        channel.send(replace(self._job, resume_after=self._position))
        for _ in self._share.steps(self._stop):
            self._silent_seconds, self._is_waiting = 0.0, True
            message = channel.receive()
            self._is_waiting = False
            if isinstance(message, Batch):
                channel.send(self._answer(message))
            elif isinstance(message, DiskWanted):
                channel.send(self._share.use_disk(message.size))
            else:
                if isinstance(message, Alive) and message.position is not None:
                    self._position = message.position
                yield message
                if isinstance(message, End):
                    return

    def _kill_when_needed(self, process: Fork, has_ended: threading.Event) -> None:
        """Kill a decoder that hangs. Also kill it once `stop` is set, so that Ctrl-C waits for no network timeout."""
        while not has_ended.wait(_CHECK_SECONDS):
            if self._is_waiting and self._share.may_run.is_set():
                self._silent_seconds += _CHECK_SECONDS
            if self._stop.is_set() or self._silent_seconds >= HUNG_SECONDS:
                return process.kill()


def _ours(message: str, traceback: str = "") -> Problem:
    return Problem(message, disconnected=True, is_ours=True, traceback=traceback.strip())
