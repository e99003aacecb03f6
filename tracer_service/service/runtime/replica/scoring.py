"""The thread pools for tracing. Each kind of work has its own, so that it never queues behind a slower kind."""

import asyncio
import os
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from enum import Enum, auto
from typing import Any, TypeVar

from tracer_service.service.store.connection.coalescing import Coalescer

Result = TypeVar("Result")
# Light jobs are sent to their thread in batches of up to this size, because a hand-over costs as much as a job.
_LIGHT_BATCH = 32


class Work(Enum):
    # A feed in lone mode.
    LIGHT = auto()
    # A feed that keeps scores for all users.
    HEAVY = auto()
    # Like HEAVY, but the feed has no signal, so it is less urgent.
    DOUBTFUL = auto()

    @property
    def slice_seconds(self) -> float:
        """The longest that a feed may occupy a thread, apart from finishing its current detection."""
        return 0.01 if self is Work.LIGHT else 0.1


class Scoring:
    def __init__(self) -> None:
        sizes = {Work.LIGHT: 1, Work.HEAVY: max(2, os.cpu_count() or 1), Work.DOUBTFUL: 1}
        self._pools = {kind: ThreadPoolExecutor(size, f"tracer-{kind.name.lower()}") for kind, size in sizes.items()}
        self._light = Coalescer(self._run_together, _LIGHT_BATCH)

    async def run(self, job: Callable[[], Result], kind: Work = Work.HEAVY) -> Result:
        """Run a job in the pool for its kind. Jobs run in order of arrival, so feeds share the threads fairly."""
        if kind is not Work.LIGHT:
            return await asyncio.get_running_loop().run_in_executor(self._pools[kind], job)
        result: Result | Exception = await self._light.ask(kind, job)
        if isinstance(result, Exception):
            raise result
        return result

    def close(self) -> None:
        for pool in self._pools.values():
            pool.shutdown(wait=False, cancel_futures=True)

    async def _run_together(self, kind: Work, jobs: list[Callable[[], Any]]) -> list[Any]:
        return await asyncio.get_running_loop().run_in_executor(self._pools[kind], lambda: list(map(_outcome, jobs)))


def _outcome(job: Callable[[], Result]) -> Result | Exception:
    """Return the job's result or its exception, so that one feed's failure does not fail the rest of the batch."""
    try:
        return job()
    except Exception as error:
        return error
