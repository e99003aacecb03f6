"""Accusation boundaries, as functions of the number of segments scored. +∞ means "no verdict here"."""

import math
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from tracer_service.tracing.kernels.arrays import Floats, Ints


class Boundary(Protocol):
    def __call__(self, steps: Ints) -> Floats: ...


@dataclass(frozen=True)
class Flat:
    """Wald's η1."""

    level: float

    def __call__(self, steps: Ints) -> Floats:
        return np.full(len(steps), self.level)


@dataclass(frozen=True)
class Sloped:
    """Sequential Tardos: a line parallel to the innocent drift that ends at (length, end)."""

    length: int
    end: float
    slope: float

    def __call__(self, steps: Ints) -> Floats:
        return self.end - (self.length - steps) * self.slope


@dataclass(frozen=True)
class Deadline:
    """One level before `length` and another at it: truncated Wald, or non-adaptive Tardos if +∞ before."""

    length: int
    end: float
    before: float = math.inf

    def __call__(self, steps: Ints) -> Floats:
        return np.where(steps < self.length, self.before, self.end)


@dataclass(frozen=True)
class Curved:
    """A boundary growing like √i that a standardised score ever crosses with chance at most `risk`.

    Time is cut into spans (r^(k-1), r^k], and span k gets the share 6/(π²(k+1)²) of the risk in
    Freedman's inequality. The curve lies above every one of the resulting steps.
    """

    risk: float
    largest_jump: float
    ratio: float = 1.1

    def __call__(self, steps: Ints) -> Floats:
        span = np.log(steps) / math.log(self.ratio) + 1
        surprise = np.log(math.pi**2 / 6 * (span + 1) ** 2 / self.risk)
        return freedman(self.ratio * steps.astype(np.float64), self.largest_jump, surprise)


def freedman(variance: Floats | float, largest_jump: float, surprise: Floats | float) -> Floats:
    """The level that a martingale with this total variance reaches with chance at most e^-surprise."""
    skew = largest_jump * surprise / 3
    return np.asarray(skew + np.sqrt(skew**2 + 2 * variance * surprise))
