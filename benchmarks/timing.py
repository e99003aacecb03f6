"""Clocks, the float32 floor, and how figures are written."""

import os
import statistics
import time
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from functools import partial

import numpy as np

from tracer_service.tracing.kernels.add_scores import new_scores

MILLION = 10**6
SIZES = (MILLION, 10 * MILLION, 100 * MILLION)
Table = list[list[str]]


@contextmanager
def one_core() -> Iterator[None]:
    cores = os.sched_getaffinity(0)
    os.sched_setaffinity(0, {min(cores)})
    try:
        yield
    finally:
        os.sched_setaffinity(0, cores)


def seconds(work: Callable[[], object]) -> float:
    began = time.perf_counter()
    work()
    return time.perf_counter() - began


def side_by_side(contenders: Mapping[str, Callable[[], object]], rounds: int) -> dict[str, float]:
    """Median seconds. They take turns, so that drift hits all alike; each is timed warm, on its second call."""
    times: dict[str, list[float]] = {name: [] for name in contenders}
    for _ in range(rounds):
        for name, work in contenders.items():
            work()
            times[name].append(seconds(work))
    return {name: statistics.median(taken) for name, taken in times.items()}


def floor_work(users: int) -> Callable[[], object]:
    """An in-place float32 add over all users: no scoring pass can touch less memory."""
    scores, _ = new_scores(users)
    return partial(np.add, scores, np.float32(0.01), out=scores)


def floor(users: int) -> float:
    with one_core():
        return side_by_side({"floor": floor_work(users)}, 15)["floor"]


def ms(duration: float) -> str:
    return f"{1000 * duration:,.{2 if duration < 0.01 else 1 if duration < 0.1 else 0}f} ms"


def times(ratio: float) -> str:
    return f"{ratio:,.{2 if ratio < 10 else 0}f}×"


def millions(users: int) -> str:
    return f"{users // MILLION} M"
