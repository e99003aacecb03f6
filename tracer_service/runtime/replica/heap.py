"""Handing freed memory back to the system.

glibc keeps it, and the columns that a promoted or parked feed has let go of are over 10 bytes a user.
"""

import asyncio
import ctypes

_EVERY_SECONDS = 5.0


def trim() -> None:
    """Other C libraries have no such call."""
    if malloc_trim := getattr(ctypes.CDLL(None), "malloc_trim", None):
        malloc_trim(ctypes.c_size_t(0))


async def keep_trimmed() -> None:
    await asyncio.sleep(_EVERY_SECONDS)
    await asyncio.to_thread(trim)
