"""What the programs have in common: each can be started, watched and stopped from Python."""

import asyncio
import threading
from abc import ABC, abstractmethod
from typing import Generic, Self, TypeVar

import stamina

Status = TypeVar("Status")
_POLL_SECONDS = 0.05


class Program(ABC, Generic[Status]):
    """Call `run` to run it on this thread, or `start` for a thread of its own. A `with` block starts and stops it."""

    def __init__(self) -> None:
        # Setting this asks the program to finish. Any thread or signal handler may do so.
        self.stopping = threading.Event()
        self._thread: threading.Thread | None = None
        self._failure: BaseException | None = None

    @abstractmethod
    async def work(self) -> None:
        """Do the program's work until it is done or `stopping` is set."""

    @property
    @abstractmethod
    def status(self) -> Status:
        """How the work is going. Any thread may read it."""

    def run(self) -> None:
        # Remove stamina's default hook, which would log every retry.
        stamina.instrumentation.set_on_retry_hooks([])
        asyncio.run(self.work())

    def start(self) -> Self:
        def run() -> None:
            try:
                self.run()
            except BaseException as failure:
                self._failure = failure

        self._thread = threading.Thread(target=run, name=type(self).__name__, daemon=True)
        self._thread.start()
        return self

    def is_running(self) -> bool:
        """Whether a program that was started is still at work. If it has failed, raise its error."""
        is_alive = bool(self._thread and self._thread.is_alive())
        if self._failure:
            raise self._failure
        return is_alive

    def stop(self) -> None:
        """Ask the program to finish, and wait until it has."""
        self.stopping.set()
        self.wait()

    def wait(self) -> None:
        """Wait until a program that was started has ended. If it has failed, raise its error."""
        if self._thread:
            self._thread.join()
        self.is_running()

    async def until_stopping(self) -> None:
        while not self.stopping.is_set():
            await asyncio.sleep(_POLL_SECONDS)

    def __enter__(self) -> Self:
        return self.start()

    def __exit__(self, *_: object) -> None:
        self.stop()
