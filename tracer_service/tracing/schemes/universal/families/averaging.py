"""Pirates who average their copies. The detector reads a mix: the share of them who hold B, plus noise.

The detector's scale, its noise and the coalition's size are all estimated online, from how the mixes vary with the
biases. One stake on the estimated model thus replaces a stake on every combination. The estimate uses no suspect's row,
so it adds no risk of a false accusation.

With more than two variants, each variant's share is read as a mix of its own.
"""

import math
from functools import cache

import numpy as np
import scipy

from tracer_service.tracing.kernels.arrays import Array, Floats, Ints
from tracer_service.tracing.kernels.compiler import compiled
from tracer_service.tracing.kernels.row_sums import sum_rows

SIZES = np.array([*range(1, 11), 12, 14, 16, 20, 25, 32, 40])
# Standard deviations of the detector's noise. There must be exactly row_sums.WIDTH of them.
NOISES = np.array([0.02, 0.035, 0.055, 0.08, 0.115, 0.17, 0.27, 0.5])
# The model assumes that this share of readings are arbitrary, so that one outlier never rules a pirate out.
OUTLIER_RATE = 0.005
# At each reading, SHRINK of the belief moves to the next smaller size, as a catch would cause, and RESTART is spread
# over all sizes and noises.
SHRINK, RESTART = 0.005, 0.00002
# The linear fit of mix against bias remembers about this many readings.
MEMORY = 2000
# The estimate restarts at every multiple of this many steps, so that no ratio depends on older readings.
PERIOD = 2048
# The tables divide shares from -1/2 to 3/2 into cells of this width.
_CELL, _CELLS = 1 / 64, 129
# For each size, the table index of its first entry. A size has an entry for every possible count of B.
_FIRSTS = np.cumsum([0, *(SIZES + 1)])
_CLIPPED_TO_0, _CLIPPED_TO_1, _WITHIN = 0, 1, 2


class Averaging:
    """The estimate from one feed's mixes, starting at the step `first`."""

    def __init__(self, first: int = 0) -> None:
        # A test that starts in the middle of a period cannot reproduce that period's estimate, so its stake on
        # averaging is lost until the next period begins.
        self._first_whole_period = -(-first // PERIOD) * PERIOD
        self._period = -1
        self._belief, self._sums = np.empty(0), np.empty(0)

    def ratios(self, first: int, biases: Floats, mixes: Floats, known: Ints, held: Ints) -> Floats:
        """P(m | x) / P(m) for the steps from `first`, shaped (steps, x), and 1 where there is no mix.

        In each step, `known` caught pirates were among those averaged. `held` has the shape of `mixes`, and counts how
        many of them held the variant.
        """
        width = math.prod(mixes.shape[1:])
        by_step: list[Array] = [each.reshape(-1, width) for each in (biases, mixes, known.repeat(width), held)]
        ratios, given = np.ones((len(mixes), width, 2)), ~np.isnan(by_step[1][:, 0])
        for period in sorted(set(((first + np.flatnonzero(given)) // PERIOD).tolist())):
            span = slice(max(period * PERIOD - first, 0), (period + 1) * PERIOD - first)
            if period * PERIOD < self._first_whole_period:
                ratios[span][given[span]] = 0
                continue
            if period != self._period:
                self._begin(period)
            p, m, k, ones = (each[span].ravel() for each in by_step)
            likelihoods, overshoots = _tables()
            _learn(self._belief, self._sums, likelihoods, overshoots, p, m, k, ones, ratios[span].reshape(-1, 2))
        if width == 1:
            return ratios[:, 0]
        # Each variant's ratio comes from its own share. Scale them so that an innocent user's mean is 1.
        return np.asarray(ratios[:, :, 1] / np.maximum(np.vecdot(biases, ratios[:, :, 1]), 1e-300)[:, None])

    def _begin(self, period: int) -> None:
        self._period = period
        self._belief = np.full((len(SIZES), len(NOISES)), 1 / len(SIZES) / len(NOISES))
        # Running sums of 1, p, m, p² and pm for the fit. They start with one exact reading at each end of the scale.
        self._sums = np.array([2.0, 1.0, 1.0, 1.0, 1.0])


@cache
def _tables() -> tuple[Floats, Floats]:
    """Two tables, both shaped (clipped or within, cell, size and count, noise).

    The first holds a reading's likelihood. The second, for clipped readings, holds that likelihood times the expected
    distance by which the noisy share lay beyond its cell.
    """
    ndtr = scipy.special.ndtr
    shares = np.concatenate([np.arange(size + 1) / size for size in SIZES])
    z = ((np.arange(_CELLS) * _CELL - 0.5)[:, None, None] - shares[:, None]) / NOISES
    within = ndtr(z + _CELL / 2 / NOISES) - ndtr(z - _CELL / 2 / NOISES)
    likelihoods = (1 - OUTLIER_RATE) * np.stack([ndtr(z), ndtr(-z), within]) + OUTLIER_RATE * _CELL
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
        # The mean true share equals the bias, so the slope of mix against bias is the detector's scale.
        bias, mean_bias, mean_mix = biases[step], sums[1] / sums[0], sums[2] / sums[0]
        slope = max((sums[4] / sums[0] - mean_bias * mean_mix) / (sums[3] / sums[0] - mean_bias**2 + 1e-9), 0.02)
        cell = min(max(round((mean_bias + (mix - mean_mix) / slope + 0.5) / _CELL), 0), _CELLS - 1)
        kind = _CLIPPED_TO_0 if mix == 0 else _CLIPPED_TO_1 if mix == 1 else _WITHIN
        # Cache the binomial tables by bias, since the same few biases recur.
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
        # A clipped reading would flatten the fit, so add its expected overshoot. That is capped, so that a wrong fit
        # cannot reinforce itself.
        _refit(sums, bias, mix + slope * min(max(overshoot / overall, -0.1), 0.1))


@compiled
def _refit(sums: Floats, bias: float, mix: float) -> None:
    # Forget early readings faster, because their clipping was corrected with a poor fit.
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
            # At this size the caught pirates leave no place for the suspect, so only an outlier explains the mix.
            given[:, size] = OUTLIER_RATE * _CELL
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
