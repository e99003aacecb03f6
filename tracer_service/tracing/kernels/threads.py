"""Splitting one pass over all users between threads."""

from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from itertools import pairwise
from typing import TypeVar

Result = TypeVar("Result")

# Slices start on a multiple of this, so no two threads share a byte of a column or a block of scores.
ALIGNMENT = 1 << 16
# A smaller slice takes longer to hand to a thread than to compute.
SMALLEST_SLICE = 1 << 21

_count = 1
_pool = ThreadPoolExecutor(64, "tracer-pass")


def use_threads(count: int) -> None:
    """Set, for the whole process, how many threads may share one pass. Results do not depend on it."""
    global _count
    _count = count


def over_users(users: int, work: Callable[[int, int], Result]) -> list[Result]:
    """Call `work(first, stop)` on slices that together cover range(users)."""
    slices = min(_count, users // SMALLEST_SLICE)
    if slices < 2:
        return [work(0, users)]
    edges = [users * index // slices // ALIGNMENT * ALIGNMENT for index in range(slices)]
    own, *others = pairwise([*edges, users])
    futures = [_pool.submit(work, *bounds) for bounds in others]
    return [work(*own), *(future.result() for future in futures)]
