"""Returning freed memory to the operating system.

glibc would keep it, and a feed that is promoted or parked frees over 10 bytes of columns for each user.
"""

import asyncio
import ctypes

_EVERY_SECONDS = 5.0


def trim() -> None:
    """Call glibc's malloc_trim. With other C libraries, which lack it, do nothing."""
    if malloc_trim := getattr(ctypes.CDLL(None), "malloc_trim", None):
        malloc_trim(ctypes.c_size_t(0))


async def keep_trimmed() -> None:
    await asyncio.sleep(_EVERY_SECONDS)
    await asyncio.to_thread(trim)
