"""The leases that this replica holds, and the task that runs under each."""

import asyncio
import time
from collections.abc import Callable, Coroutine, Mapping
from contextlib import suppress
from dataclasses import dataclass, field
from itertools import compress
from typing import Any

from tracer_service.service.runtime.replica.context import Context
from tracer_service.service.runtime.replica.loops import cancel
from tracer_service.service.store.errors import Fenced, StoreRefused, StoreUnavailable
from tracer_service.service.store.replicas import leases
from tracer_service.system.log import Log

log = Log(__name__)
Job = Callable[[], Coroutine[Any, Any, object]]
_PAUSE_AFTER_FAILURE = 2.0
# Each round renews this many leases, oldest first, plus any others that were last renewed this long ago.
_RENEWED_PER_ROUND, _RENEWAL_SECONDS = 64, 1.0


@dataclass
class _Held:
    task: asyncio.Task[None]
    renewed: float = field(default_factory=time.monotonic)


class Leases:
    def __init__(self, context: Context) -> None:
        self._context = context
        self._held: dict[str, _Held] = {}

    def __contains__(self, lease: str) -> bool:
        return lease in self._held

    async def take(self, jobs: Mapping[str, Job]) -> dict[str, asyncio.Task[None]]:
        """Run each job whose lease is free. The lease is released when the job ends."""
        granted = await leases.hold(self._context.db, list(jobs), self._context.replica)
        return {lease: self._start(lease, jobs[lease]) for lease in compress(jobs, granted)}

    def _start(self, lease: str, job: Job) -> asyncio.Task[None]:
        task = asyncio.create_task(self._run(lease, job), name=lease)
        self._held[lease] = _Held(task)
        task.add_done_callback(lambda _: self._held.pop(lease))
        return task

    async def renew(self) -> None:
        """Renew the leases that are due, and stop every job whose lease has passed to another replica."""
        oldest = sorted(self._held.items(), key=lambda pair: pair[1].renewed)
        due = time.monotonic() - _RENEWAL_SECONDS
        held = {
            lease: entry
            for place, (lease, entry) in enumerate(oldest)
            if place < _RENEWED_PER_ROUND or entry.renewed < due
        }
        kept = await leases.hold(self._context.db, list(held), self._context.replica)
        for (lease, entry), still_ours in zip(held.items(), kept, strict=True):
            if still_ours:
                entry.renewed = time.monotonic()
            else:
                log.warning("lease lost", lease=lease)
                await cancel(entry.task)

    async def drop_if_lapsed(self, lease: str) -> None:
        """Stop a job whose lease may have expired. This is for jobs whose effects Redis cannot fence off."""
        entry = self._held.get(lease)
        if entry and time.monotonic() - entry.renewed > leases.LEASE_SECONDS:
            await cancel(entry.task)

    async def drop(self, lease: str) -> None:
        if entry := self._held.get(lease):
            await cancel(entry.task)
            await self._release(lease)

    async def drop_all(self) -> None:
        await asyncio.gather(*map(self.drop, list(self._held)))

    async def _run(self, lease: str, job: Job) -> None:
        try:
            await job()
        except Fenced as error:
            log.warning("fenced out", lease=lease, cause=str(error))
        except Exception as error:
            log.error("job failed", lease=lease, cause=str(error), exc_info=not isinstance(error, StoreUnavailable))
            await asyncio.sleep(_PAUSE_AFTER_FAILURE)
        await self._release(lease)

    async def _release(self, lease: str) -> None:
        # A failure does no harm: the lease then expires by itself.
        with suppress(StoreUnavailable, StoreRefused, TimeoutError):
            async with asyncio.timeout(1):
                await leases.release(self._context.db, lease, self._context.replica)
