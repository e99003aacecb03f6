"""Pirates who average their copies, so that the detector reads the share of them that hold B, with noise.

The detector's scale, its noise and the coalition's size all show in how the readings follow the biases. They
are learnt from those as they come, so one stake does the work of a stake on each combination. No suspect's
row is involved, which is why that costs no risk.
"""

from functools import cache

import numpy as np
import scipy

from tracer_service.tracing.kernels.arrays import Floats, Ints
from tracer_service.tracing.kernels.compiler import compiled
from tracer_service.tracing.kernels.row_sums import sum_rows

SIZES = np.array([*range(1, 11), 12, 14, 16, 20, 25, 32, 40])
# As many as sum_rows takes at once.
NOISES = np.array([0.02, 0.035, 0.055, 0.08, 0.115, 0.17, 0.27, 0.5])
# This share of readings may be anything at all, so that one wild reading never rules a pirate out.
WILD = 0.005
# Each reading, so much of the belief moves to the next smaller size, as after a catch, and to anywhere.
SHRINK, RESTART = 0.005, 0.00002
# The line from bias to reading is fitted to about this many readings.
MEMORY = 2000
# Learning starts afresh at each multiple of this step, so that a ratio needs no more of the past than that.
LESSON = 2048
# Shares are told apart in cells of this width, from -1/2 to 3/2.
_CELL, _CELLS = 1 / 64, 129
# Where each size's possible counts of B begin in the table.
_FIRSTS = np.cumsum([0, *(SIZES + 1)])
_CLIPPED_TO_0, _CLIPPED_TO_1, _WITHIN = 0, 1, 2


class Averaging:
    """What has been learnt from one feed's readings, from the step `first`."""

    def __init__(self, first: int = 0) -> None:
        # The lesson that `first` falls in is lost to a test that did not hear it from the start.
        self._heard_from = -(-first // LESSON) * LESSON
        self._lesson = -1
        self._belief, self._sums = np.empty(0), np.empty(0)

    def ratios(self, first: int, biases: Floats, mixes: Floats, known: Ints, known_ones: Ints) -> Floats:
        """P(m | x) / P(m) for the steps from `first`, shaped (steps, x), and 1 where there is no mix.

        In each step, `known` caught pirates were among those averaged, and `known_ones` of them held B.
        """
        ratios, given = np.ones((len(mixes), 2)), ~np.isnan(mixes)
        for lesson in sorted(set(((first + np.flatnonzero(given)) // LESSON).tolist())):
            span = slice(max(lesson * LESSON - first, 0), (lesson + 1) * LESSON - first)
            if lesson * LESSON < self._heard_from:
                ratios[span][given[span]] = 0
                continue
            if lesson != self._lesson:
                self._begin(lesson)
            steps = biases[span], mixes[span], known[span], known_ones[span]
            likelihoods, overshoots = _tables()
            _learn(self._belief, self._sums, likelihoods, overshoots, *steps, ratios[span])
        return ratios

    def _begin(self, lesson: int) -> None:
        self._lesson = lesson
        self._belief = np.full((len(SIZES), len(NOISES)), 1 / len(SIZES) / len(NOISES))
        # Sums of 1, p, m, p² and pm. They open with one true reading at each end of the scale.
        self._sums = np.array([2.0, 1.0, 1.0, 1.0, 1.0])


@cache
def _tables() -> tuple[Floats, Floats]:
    """A reading's likelihood, and for a clipped one that times how far beyond its cell the noisy share lay.

    Both are shaped (clipped or within, cell, size and count, noise).
    """
    ndtr = scipy.special.ndtr
    shares = np.concatenate([np.arange(size + 1) / size for size in SIZES])
    z = ((np.arange(_CELLS) * _CELL - 0.5)[:, None, None] - shares[:, None]) / NOISES
    within = ndtr(z + _CELL / 2 / NOISES) - ndtr(z - _CELL / 2 / NOISES)
    likelihoods = (1 - WILD) * np.stack([ndtr(z), ndtr(-z), within]) + WILD * _CELL
    density = np.exp(-(z**2) / 2) / np.sqrt(2 * np.pi)
    return likelihoods, NOISES * np.stack([-density - z * ndtr(z), density - z * ndtr(-z)])


@compiled
def _learn(
    belief: Floats,
    sums: Floats,
    likelihoods: Floats,
    overshoots: Floats,
    biases: Floats,
    mixes: Floats,
    known: Ints,
    known_ones: Ints,
    ratios: Floats,
) -> None:
    all_counts, filled_for = np.empty((16, SIZES[-1], SIZES[-1] + 1)), np.zeros(16)
    given = np.empty((2, len(SIZES), len(NOISES)))
    for step, mix in enumerate(mixes):
        if np.isnan(mix):
            continue
        # The mean share is the bias, so the line from bias to reading is the detector's scale.
        bias, mean_bias, mean_mix = biases[step], sums[1] / sums[0], sums[2] / sums[0]
        slope = max((sums[4] / sums[0] - mean_bias * mean_mix) / (sums[3] / sums[0] - mean_bias**2 + 1e-9), 0.02)
        cell = min(max(round((mean_bias + (mix - mean_mix) / slope + 0.5) / _CELL), 0), _CELLS - 1)
        kind = _CLIPPED_TO_0 if mix == 0 else _CLIPPED_TO_1 if mix == 1 else _WITHIN
        # Biases recur, and most are among a few.
        slot = int(bias * len(filled_for))
        counts = all_counts[slot]
        if filled_for[slot] != bias:
            filled_for[slot] = bias
            _fill_counts(counts, bias)
        overshoot = 0.0
        if kind != _WITHIN:
            zero, one = _expect(overshoots[kind, cell], belief, counts, known[step], known_ones[step], given)
            overshoot = (1 - bias) * zero + bias * one
        zero, one = _expect(likelihoods[kind, cell], belief, counts, known[step], known_ones[step], given)
        overall = (1 - bias) * zero + bias * one
        ratios[step, 0], ratios[step, 1] = zero / overall, one / overall
        _revise(belief, given, (1 - bias) / overall, bias / overall)
        # As it stands, a clipped reading would flatten the line. The limit keeps a wrong line from feeding itself.
        _refit(sums, bias, mix + slope * min(max(overshoot / overall, -0.1), 0.1))


@compiled
def _refit(sums: Floats, bias: float, mix: float) -> None:
    # The first readings fade sooner: they were unclipped by a line that knew little.
    fading = max(1 / MEMORY, 0.5 / (sums[0] + 3))
    for index, term in enumerate((1.0, bias, mix, bias * bias, bias * mix)):
        sums[index] += term - fading * sums[index]


@compiled
def _fill_counts(counts: Floats, bias: float) -> None:
    """Row n gets the chance of each number of B's among n pirates, after a leading zero."""
    counts[:] = 0
    counts[0, 1] = 1
    for others in range(1, len(counts)):
        row, fewer = counts[others, 1:], counts[others - 1]
        for ones in range(others + 1):
            row[ones] = (1 - bias) * fewer[ones + 1] + bias * fewer[ones]


@compiled
def _expect(
    table: Floats, belief: Floats, counts: Floats, known: int, known_ones: int, given: Floats
) -> tuple[float, float]:
    """The mean of `table` for x = 0 and 1. `given` gets it for each x, size and noise."""
    for size in range(len(SIZES)):
        others, first = SIZES[size] - 1 - known, _FIRSTS[size] + known_ones
        if others < 0:
            # A size with no room for the suspect explains nothing.
            given[:, size] = WILD * _CELL
            continue
        for bit in range(2):
            sum_rows(
                table, first + bit, others + 1, counts, others * counts.shape[1] + 1, given, bit * len(SIZES) + size
            )
    zero = one = 0.0
    weights, values = belief.ravel(), given.reshape(2, belief.size)
    for index in range(len(weights)):
        zero += weights[index] * values[0, index]
        one += weights[index] * values[1, index]
    return zero, one


@compiled
def _revise(belief: Floats, given: Floats, zero: float, one: float) -> None:
    weights, values = belief.ravel(), given.reshape(2, belief.size)
    for index in range(len(weights)):
        weights[index] *= zero * values[0, index] + one * values[1, index]
    smaller, larger = weights[: -len(NOISES)], weights[len(NOISES) :]
    for index in range(len(smaller)):
        smaller[index] += SHRINK * (larger[index] - smaller[index])
    for index in range(len(weights)):
        weights[index] = (1 - RESTART) * weights[index] + RESTART / belief.size
