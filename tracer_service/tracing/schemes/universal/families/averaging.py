"""Pirates who average their copies, so that the detector reads the share of them that hold B, with noise.

The detector's scale, its noise and the coalition's size all show in how the readings follow the biases. They
are learnt from those as they come, so one stake does the work of a stake on each combination. No suspect's
row is involved, which is why that costs no risk.
"""

from functools import cache

import numpy as np
from scipy.special import ndtr

from tracer_service.tracing.kernels.arrays import Floats, Ints, compiled

SIZES = np.array([*range(1, 11), 12, 14, 16, 20, 25, 32, 40])
NOISES = np.array([0.02, 0.035, 0.06, 0.1, 0.16, 0.25, 0.4, 0.7])
# This share of readings may be anything at all, so that one wild reading never rules a pirate out.
WILD = 0.005
# Each reading, so much of the belief moves to the next smaller size, as after a catch, and to anywhere.
SHRINK, RESTART = 0.004, 0.0005
# The line from bias to reading is fitted to about this many readings.
MEMORY = 2000
# Shares are told apart in cells of this width, from -1/2 to 3/2.
_CELL, _CELLS = 1 / 64, 129
# Where each size's possible counts of B begin in the table.
_FIRSTS = np.cumsum([0, *(SIZES + 1)])


class Averaging:
    """What has been learnt from one feed's readings so far."""

    def __init__(self) -> None:
        self._belief = np.full((len(SIZES), len(NOISES)), 1 / len(SIZES) / len(NOISES))
        # Sums of 1, p, m, p² and pm. They open with one true reading at each end of the scale.
        self._sums = np.array([2.0, 1.0, 1.0, 1.0, 1.0])

    def ratios(self, biases: Floats, mixes: Floats, known: Ints, known_ones: Ints) -> Floats:
        """P(m | x) / P(m) for the next steps, shaped (steps, x), and 1 where there is no mix.

        In each step, `known` caught pirates were among those averaged, and `known_ones` of them held B.
        """
        ratios = np.ones((len(mixes), 2))
        if not np.isnan(mixes).all():
            _learn(self._belief, self._sums, _likelihoods(), biases, mixes, known, known_ones, ratios)
        return ratios


@cache
def _likelihoods() -> Floats:
    """Shaped (kind, cell, size and count, noise). A reading lies in its cell, or was clipped from below or above."""
    shares = np.concatenate([np.arange(size + 1) / size for size in SIZES])
    edges = (np.arange(_CELLS + 1) - 0.5) * _CELL - 0.5
    below = ndtr((edges[:, None, None] - shares[:, None]) / NOISES)
    return np.asarray((1 - WILD) * np.stack([np.diff(below, axis=0), below[1:], 1 - below[:-1]]) + WILD * _CELL)


@compiled
def _true_share(sums: Floats, bias: float, mix: float) -> float:
    """The mean share is the bias, so the line from bias to reading is the detector's scale. Undo it."""
    for index, term in enumerate((1.0, bias, mix, bias * bias, bias * mix)):
        sums[index] += term - sums[index] / MEMORY
    mean_bias, mean_mix = sums[1] / sums[0], sums[2] / sums[0]
    slope = (sums[4] / sums[0] - mean_bias * mean_mix) / (sums[3] / sums[0] - mean_bias**2 + 1e-9)
    return float(mean_bias + (mix - mean_mix) / max(slope, 0.02))


@compiled
def _learn(
    belief: Floats,
    sums: Floats,
    likelihoods: Floats,
    biases: Floats,
    mixes: Floats,
    known: Ints,
    known_ones: Ints,
    ratios: Floats,
) -> None:
    sizes, noises = belief.shape
    # Row n has the chance of each number of B's among n unknown pirates, after a leading zero.
    counts, given = np.zeros((SIZES[-1], SIZES[-1] + 1)), np.empty((2, noises))
    counts[0, 1] = 1
    for step, mix in enumerate(mixes):
        if np.isnan(mix):
            continue
        bias = biases[step]
        cell = min(max(round((_true_share(sums, bias, mix) + 0.5) / _CELL), 0), _CELLS - 1)
        table = likelihoods[1 if mix == 0 else 2 if mix == 1 else 0, cell]
        for others in range(1, SIZES[-1]):
            for ones in range(1, others + 2):
                counts[others, ones] = (1 - bias) * counts[others - 1, ones] + bias * counts[others - 1, ones - 1]
        if_zero = if_one = 0.0
        for size in range(sizes):
            others, first = SIZES[size] - 1 - known[step], _FIRSTS[size] + known_ones[step]
            given[:] = 0.0 if others >= 0 else WILD * _CELL
            for ones in range(others + 1):
                for noise in range(noises):
                    given[0, noise] += counts[others, ones + 1] * table[first + ones, noise]
                    given[1, noise] += counts[others, ones + 1] * table[first + ones + 1, noise]
            for noise in range(noises):
                if_zero += belief[size, noise] * given[0, noise]
                if_one += belief[size, noise] * given[1, noise]
                belief[size, noise] *= (1 - bias) * given[0, noise] + bias * given[1, noise]
        overall = (1 - bias) * if_zero + bias * if_one
        ratios[step, 0], ratios[step, 1] = if_zero / overall, if_one / overall
        for size in range(sizes):
            for noise in range(noises):
                moved = (1 - SHRINK) * belief[size, noise] + SHRINK * belief[min(size + 1, sizes - 1), noise]
                belief[size, noise] = (1 - RESTART) * moved / overall + RESTART / belief.size
