"""Getting the scoring kernels ready. Numba compiles them at a first start, and later loads them from its cache.

Compiling holds the GIL for seconds, which would break a running replica's leases and keepalives.
"""

import asyncio
import os
import sys
import threading
from contextlib import suppress

from numba.core import event as compiler_events

from tracer_service.system.log import Log
from tracer_service.system.processes.child import Child
from tracer_service.tracing import warm_up
from tracer_service.tracing.kernels import compiler

log = Log(__name__)
# The encoder and the edge come first on a machine that they share.
_NICENESS = 5


class _NotCached(Exception):
    pass


class _RefusingToCompile(compiler_events.Listener):  # type: ignore[misc]
    """Numba starts to compile only a kernel that is not in its cache."""

    def __init__(self) -> None:
        self._thread = threading.current_thread()

    def on_start(self, event: object) -> None:
        if threading.current_thread() is self._thread:
            raise _NotCached

    def on_end(self, event: object) -> None:
        pass


def _load_from_cache() -> bool:
    with suppress(_NotCached), compiler_events.install_listener("numba:compile", _RefusingToCompile()):
        warm_up.warm_up()
        return True
    return False


async def prepare(may_leave_for_later: bool) -> bool:
    """Return whether the kernels are ready. If they are not, run `compile_in_the_background`."""
    if await asyncio.to_thread(_load_from_cache):
        return True
    if compiler.uncached:
        log.warning("kernels are compiled at every start; set NUMBA_CACHE_DIR to a writable folder")
    elif may_leave_for_later:
        log.info("compiling the kernels for this machine; detections are stored, and traced after that", announce=True)
        return False
    log.info("compiling the kernels for this machine; only a first start has to wait for that", announce=True)
    await asyncio.to_thread(warm_up.warm_up)
    return True


async def compile_in_the_background() -> None:
    """Have another process fill the cache. If that fails, this one compiles what is missing."""
    with Child([sys.executable, "-P", "-m", warm_up.__name__]) as child:
        with suppress(OSError):
            os.setpriority(os.PRIO_PROCESS, child.pid, _NICENESS)
        while child.poll() is None:
            await asyncio.sleep(0.1)
    await asyncio.to_thread(warm_up.warm_up)
    log.info("the kernels are compiled, and tracing has begun", announce=True)
