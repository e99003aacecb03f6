"""Doing a piece of work once, however many threads ask for its result."""

import threading
from collections import OrderedDict
from collections.abc import Callable, Hashable
from concurrent.futures import Executor, Future
from typing import Generic, TypeVar

Result = TypeVar("Result")


class RecentWork(Generic[Result]):
    def __init__(self, executor: Executor, most: int) -> None:
        """Cache the `most` results that were requested most recently."""
        self._executor, self._most, self._lock = executor, most, threading.Lock()
        self._results: OrderedDict[Hashable, Future[Result]] = OrderedDict()

    def start(self, key: Hashable, work: Callable[[], Result]) -> Future[Result]:
        with self._lock:
            result = self._results.pop(key) if key in self._results else self._executor.submit(work)
            self._results[key] = result
            if len(self._results) > self._most:
                self._results.popitem(last=False)
        return result
