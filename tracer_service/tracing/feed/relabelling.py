"""Finding a detector that confuses the names of three or more variants, as when folders are in the wrong order.

There are too many orders to give each its own sums in the signal search. So there is one sum for each pair of a
reported variant and a true one, and the best order is the assignment with the highest total.
"""

import math

import numpy as np
import scipy

from tracer_service.tracing.kernels.arrays import Array


class Relabelling:
    def __init__(self, variants: int, offsets: int, false_lock: float, units_per_nat: int) -> None:
        # It includes a union bound over every offset and every way of naming the variants.
        self._level = round(math.log(variants**variants * offsets / false_lock) * units_per_nat)
        self._sums = np.zeros((variants, variants, offsets), np.int16)
        self._highest = np.zeros((variants, offsets), np.int32)

    def add(self, reported: int, gains: Array, order: list[int]) -> tuple[int, list[int]] | None:
        """Add one reading. If another order fits clearly better than `order`, return its offset's index and the order.

        An order lists the true variant for each reported one. `gains` are the reading's log-likelihood ratios against
        chance, if it meant each variant at each offset.
        """
        # The ceiling lets a change in mid-feed outweigh a long history.
        self._sums[reported] = row = np.minimum(np.maximum(self._sums[reported] + gains, 0), self._level)
        self._highest[reported] = row.max(axis=0)
        totals = self._highest.sum(axis=0)
        sums = self._sums[:, :, (offset := int(totals.argmax()))]
        needed = self._level + sum(map(sums.item, range(len(order)), order))
        if totals[offset] < needed:
            return None
        rows, best = scipy.optimize.linear_sum_assignment(sums, maximize=True)
        return (offset, [*map(int, best)]) if sums[rows, best].sum() >= needed else None
