"""Keeping a child process running."""

import asyncio
import time
from collections.abc import AsyncIterator, Callable
from contextlib import asynccontextmanager

from tracer_service.system.processes.child import Child

CHECK_SECONDS, _LONGEST_PAUSE_SECONDS = 0.25, 8.0
# A child that ran for this long is started again without a pause.
_STEADY_SECONDS = 30.0


@asynccontextmanager
async def kept_running(
    start: Callable[[], Child], has_ended: Callable[[int], bool], is_hung: Callable[[], bool] = lambda: False
) -> AsyncIterator[None]:
    """Run a child until the block ends.

    When it exits, `has_ended` gets its status and returns whether to restart it. `is_hung` is called at every
    check, and the child is killed if it returns True.
    """
    child = start()

    async def supervise() -> None:
        nonlocal child
        pause = 0.0
        while True:
            began = time.monotonic()
            while (status := child.poll()) is None:
                if is_hung():
                    child.kill()
                await asyncio.sleep(CHECK_SECONDS)
            if not has_ended(status):
                return
            pause = 0.0 if time.monotonic() - began > _STEADY_SECONDS else pause
            await asyncio.sleep(pause)
            child, pause = start(), min(2 * pause or 1.0, _LONGEST_PAUSE_SECONDS)

    supervisor = asyncio.create_task(supervise())
    try:
        yield
    finally:
        supervisor.cancel()
        await asyncio.wait([supervisor])
        await asyncio.to_thread(child.stop)
