"""Score functions g(x, y, p).

Each takes the segments' biases, the symbols read and the confidence in them, and returns g shaped
(segments, x). For a likelihood score, exp(g) has mean one over x whatever y is: the proof rests on it.
"""

from collections.abc import Hashable
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from tracer_service.tracing.kernels.arrays import Bits, Floats
from tracer_service.tracing.kernels.compiler import compiled
from tracer_service.tracing.theory import channels
from tracer_service.tracing.theory.biases import Biases
from tracer_service.tracing.theory.channels import binomial


class Score(Hashable, Protocol):
    def __call__(self, biases: Floats, symbols: Bits, confidences: Floats) -> Floats: ...


@dataclass(frozen=True, eq=False)
class Likelihood:
    """Neyman-Pearson: ln P(y | x, p) / P(y | p) for the channel θ.

    The interleaving and all-1 scores are special cases. Deriving them from θ works for any bias, and avoids
    the all-1 value that the paper misprints.
    """

    theta: Floats

    def __call__(self, biases: Floats, symbols: Bits, confidences: Floats) -> Floats:
        return _log_ratios(self.theta, biases, symbols, confidences)


@compiled
def _log_ratios(theta: Floats, biases: Floats, symbols: Bits, confidences: Floats) -> Floats:
    scores = np.zeros((len(biases), 2))
    for index, bias in enumerate(biases):
        right = confidences[index]
        if_one, if_zero = (right, 1 - right) if symbols[index] else (1 - right, right)
        given_zero = given_one = 0.0
        for ones, chance in enumerate(binomial(len(theta) - 2, bias)):
            given_zero += chance * (if_one * theta[ones] + if_zero * (1 - theta[ones]))
            given_one += chance * (if_one * theta[ones + 1] + if_zero * (1 - theta[ones + 1]))
        overall = (1 - bias) * given_zero + bias * given_one
        # A symbol that the channel cannot produce says nothing about anybody.
        if overall > 0:
            scores[index, 0] = np.log(given_zero / overall)
            scores[index, 1] = np.log(given_one / overall)
    return scores


def symmetric(biases: Floats, symbols: Bits, confidences: Floats) -> Floats:
    """Škorić's score: mean 0 and variance at most 1 for an innocent user, whatever the pirates do."""
    odds = np.sqrt(biases / (1 - biases))
    sign = (2.0 * symbols - 1) * (2 * confidences - 1)
    return np.stack([-sign * odds, sign / odds], axis=1)


@dataclass(frozen=True)
class Normalised:
    """A score shifted and scaled in each segment to give innocent users this mean and deviation.

    Fixing the mean and deviation of a two-valued score makes it the symmetric score, up to its sign. So only
    the symbol that the inner score favours matters, and an inner score of -∞ does no harm.
    """

    score: Score
    mean: float
    deviation: float

    def __call__(self, biases: Floats, symbols: Bits, confidences: Floats) -> Floats:
        raw = self.score(biases, symbols, confidences)
        favoured = (raw[:, 1] > raw[:, 0]).astype(np.uint8)
        informative = np.where(np.isclose(raw[:, 1], raw[:, 0]), 0.5, confidences)
        return self.mean + self.deviation * symmetric(biases, favoured, informative)


@dataclass(frozen=True)
class Hard:
    """A score that ignores confidences."""

    score: Score

    def __call__(self, biases: Floats, symbols: Bits, confidences: Floats) -> Floats:
        return self.score(biases, symbols, np.ones_like(confidences))


@dataclass(frozen=True)
class Drift:
    """The mean and deviation of one segment's score: μ0, σ0 for the innocent, μ1, σ1 for the guilty."""

    mu0: float
    sigma0: float
    mu1: float
    sigma1: float


def score_table(score: Score, biases: Floats) -> Floats:
    """g for certain symbols, shaped (biases, y, x)."""
    certain = np.ones(len(biases))
    return np.stack([score(biases, np.full(len(biases), y, np.uint8), certain) for y in (0, 1)], axis=1)


def drift(score: Score, theta: Floats, distribution: Biases) -> Drift:
    biases, weights = distribution.quadrature()
    table = score_table(score, biases)
    moments: list[float] = []
    for chances in channels.joint(theta, biases, distribution.variants):
        possible = np.where(chances > 0, table, 0.0)
        mean, square = (float(weights @ (chances * possible**power).sum(axis=(1, 2))) for power in (1, 2))
        moments += [mean, max(square - mean**2, 0.0) ** 0.5 if np.isfinite(mean) else np.inf]
    return Drift(*moments)
