"""Doing a piece of work once, however many threads ask for its result."""

import threading
import time
from collections import OrderedDict
from collections.abc import Callable, Hashable
from concurrent.futures import Executor, Future
from contextvars import ContextVar
from typing import Generic, TypeVar

Result = TypeVar("Result")
# A thread sets this to a function that is given the CPU time of the work which the thread starts.
CHARGE: ContextVar[Callable[[float], None]] = ContextVar("charge", default=lambda _: None)
# Work that raised or gave None is done again after this long, because the cause may have passed.
_RETRY_SECONDS = 2.0


class RecentWork(Generic[Result]):
    def __init__(self, executor: Executor, most: int) -> None:
        """Cache the `most` results that were requested most recently."""
        self._executor, self._most, self._lock = executor, most, threading.Lock()
        # Each result, and when its work was started.
        self._results: OrderedDict[Hashable, tuple[Future[Result], float]] = OrderedDict()

    def start(self, key: Hashable, work: Callable[[], Result]) -> Future[Result]:
        with self._lock:
            result, began = self._results.pop(key, (None, 0.0))
            if result is None or (time.monotonic() - began > _RETRY_SECONDS and _has_failed(result)):
                result, began = self._executor.submit(_charged, work, CHARGE.get()), time.monotonic()
            self._results[key] = result, began
            if len(self._results) > self._most:
                self._results.popitem(last=False)
        return result

    def if_done(self, key: Hashable) -> Result | None:
        """Return the result if the work has finished. This starts no work, and keeps no result cached for longer."""
        result, _ = self._results.get(key, (None, 0.0))
        return result.result() if result and result.done() and not _has_failed(result) else None


def _has_failed(result: Future[Result]) -> bool:
    return result.done() and (result.exception() is not None or result.result() is None)


def _charged(work: Callable[[], Result], charge: Callable[[float], None]) -> Result:
    began = time.thread_time()
    try:
        return work()
    finally:
        charge(time.thread_time() - began)
