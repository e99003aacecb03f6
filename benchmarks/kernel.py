"""The scoring kernel beside the floor and plain NumPy."""

from collections.abc import Callable

import numpy as np

from benchmarks.timing import SIZES, Table, floor_work, millions, ms, one_core, side_by_side, times
from tracer_service.tracing.code.keyed import KEY_BYTES, KeyedCode
from tracer_service.tracing.kernels import add_scores, threads
from tracer_service.tracing.theory.biases import fixed


def _contenders(users: int) -> dict[str, Callable[[], object]]:
    code = KeyedCode(bytes(KEY_BYTES), users, fixed(0.5))
    column, (scores, tops), plain_scores = code.column(0)[0], add_scores.new_scores(users), np.zeros(users)

    def plain() -> object:
        np.add(plain_scores, np.where(np.unpackbits(column), 0.1, -0.1), out=plain_scores)
        return np.flatnonzero(plain_scores > 1e3)

    return {
        "floor": floor_work(users),
        "kernel": lambda: add_scores.add_column(scores, tops, column, -0.1, 0.1, -128.0),
        "plain": plain,
        "column": lambda: code.column(1),
    }


def measure() -> Table:
    rows = [["Users", "Floor", "Kernel", "Kernel / floor", "Plain NumPy / kernel", "Column"]]
    rows[0] += ["Two threads' speed-up: kernel", "column"]
    for users in SIZES:
        contenders, rounds = _contenders(users), 7 if users == SIZES[-1] else 25
        with one_core():
            alone = side_by_side(contenders, rounds)
        threads.use_threads(2)
        shared = side_by_side({name: contenders[name] for name in ("kernel", "column")}, rounds)
        threads.use_threads(1)
        ratios = times(alone["kernel"] / alone["floor"]), times(alone["plain"] / alone["kernel"])
        gains = [times(alone[name] / shared[name]) for name in shared]
        rows.append([millions(users), ms(alone["floor"]), ms(alone["kernel"]), *ratios, ms(alone["column"]), *gains])
    return rows
