"""Bias distributions: how likely variant B is in a segment."""

import math
from collections.abc import Hashable
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from tracer_service.tracing.kernels.arrays import Floats


class Biases(Hashable, Protocol):
    def quantile(self, uniform: Floats) -> Floats:
        """Turn uniform draws from [0, 1) into biases."""

    def quadrature(self) -> tuple[Floats, Floats]:
        """Biases and weights whose weighted sum gives an expectation over the distribution."""


@dataclass(frozen=True)
class Arcsine:
    """F(p) = (2/π) arcsin √p, restricted to [cutoff, 1 - cutoff]."""

    cutoff: float = 0.0

    def quantile(self, uniform: Floats) -> Floats:
        margin = math.asin(math.sqrt(self.cutoff))
        return np.sin(margin + uniform * (math.pi / 2 - 2 * margin)) ** 2

    def quadrature(self) -> tuple[Floats, Floats]:
        nodes = 4000
        return self.quantile((np.arange(nodes) + 0.5) / nodes), np.full(nodes, 1 / nodes)


@dataclass(frozen=True)
class Discrete:
    values: tuple[float, ...]
    weights: tuple[float, ...]

    def quantile(self, uniform: Floats) -> Floats:
        return np.array(self.values)[np.searchsorted(np.cumsum(self.weights[:-1]), uniform, side="right")]

    def quadrature(self) -> tuple[Floats, Floats]:
        return np.array(self.values), np.array(self.weights)


def fixed(bias: float) -> Discrete:
    return Discrete((bias,), (1.0,))


def gauss_legendre(nodes: int) -> Discrete:
    """A discrete counterpart of the arcsine distribution. It avoids extreme biases, which carry little information."""
    roots, weights = np.polynomial.legendre.leggauss(nodes)
    weights = weights / np.sqrt(1 - roots**2)
    return Discrete(tuple(((roots + 1) / 2).tolist()), tuple((weights / weights.sum()).tolist()))
