"""Accounting for the memory that a replica may use for scores, and returning what it frees."""

import asyncio
import ctypes
from collections.abc import Hashable

from tracer_service.tracing.code.column_window import ColumnWindow

# Cached columns may use all free memory, and always at least this share of the limit, even if that exceeds it. Every
# feed is slow without them.
_MIN_COLUMN_SHARE = 1 / 8
_TRIM_SECONDS = 5.0


class Memory:
    def __init__(self, limit: int) -> None:
        self._limit = self.free = limit
        self._held: dict[Hashable, int] = {}

    def held_by(self, holder: Hashable) -> int:
        return self._held.get(holder, 0)

    def hold(self, holder: Hashable, size: int) -> bool:
        """Set the holder's allocation to `size` bytes. If that does not fit, change nothing and return False."""
        if (more := size - self.held_by(holder)) > self.free:
            return False
        self._held[holder] = size
        self.free -= more
        ColumnWindow.budget = max(self.free, self._limit * _MIN_COLUMN_SHARE)
        return True

    def release(self, holder: Hashable) -> None:
        self.hold(holder, 0)
        del self._held[holder]


def trim() -> None:
    """Return freed memory to the operating system. Only glibc needs this, and has the function.

    A feed that is promoted or parked frees over 10 bytes of columns for each user.
    """
    if malloc_trim := getattr(ctypes.CDLL(None), "malloc_trim", None):
        malloc_trim(ctypes.c_size_t(0))


async def keep_trimmed() -> None:
    await asyncio.sleep(_TRIM_SECONDS)
    await asyncio.to_thread(trim)
