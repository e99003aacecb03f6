"""Bias distributions: how likely each variant is in a segment. With two variants, the bias is the chance of B."""

import hashlib
import math
from collections.abc import Hashable
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from tracer_service.tracing.kernels.arrays import Array, Floats

# Biases are whole numbers of this many parts.
LEVELS = 1 << 16


class Biases(Hashable, Protocol):
    @property
    def variants(self) -> int: ...

    def quantile(self, uniform: Floats) -> Floats:
        """Turn uniform draws from [0, 1) into one variant's biases."""

    def quadrature(self) -> tuple[Floats, Floats]:
        """Biases and weights whose weighted sum gives an expectation over the distribution."""


@dataclass(frozen=True)
class Arcsine:
    """F(p) = (2/π) arcsin √p, restricted to [cutoff, 1 - cutoff]."""

    cutoff: float = 0.0
    variants = 2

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
    variants = 2

    def quantile(self, uniform: Floats) -> Floats:
        return np.array(self.values)[np.searchsorted(np.cumsum(self.weights[:-1]), uniform, side="right")]

    def quadrature(self) -> tuple[Floats, Floats]:
        return np.array(self.values), np.array(self.weights)


@dataclass(frozen=True)
class Dirichlet:
    """For three or more variants: close to Dirichlet(½, ..., ½), with no bias under 1/256.

    It needs only whole numbers, so the edge derives exactly the same biases.
    """

    variants: int

    def bounds(self, draws: Array) -> Array:
        """From 16-bit draws shaped (segments, 8), the chance of a symbol of at least 1, 2, ..., in LEVELS."""
        squares = (draws[:, : self.variants].astype(np.int64) + 1) ** 2
        # u² / (5 − 4u²) approximates the quantile of Gamma(½), up to a factor.
        weights = 1 + LEVELS * squares // (5 * LEVELS**2 - 4 * squares)
        later, least = weights[:, ::-1].cumsum(axis=1)[:, ::-1], LEVELS // 256
        spread = (LEVELS - self.variants * least) * later[:, 1:] // later[:, :1]
        return np.asarray(spread + least * np.arange(self.variants - 1, 0, -1))

    def sample(self, count: int) -> Floats:
        return biases_between(self.bounds(fixed_draws("biases", count, 8)))

    def quantile(self, uniform: Floats) -> Floats:
        return np.quantile(self.sample(4096), uniform)

    def quadrature(self) -> tuple[Floats, Floats]:
        nodes = 200
        return self.quantile((np.arange(nodes) + 0.5) / nodes), np.full(nodes, 1 / nodes)


def biases_between(bounds: Array) -> Floats:
    return np.asarray(-np.diff(bounds, axis=1, prepend=LEVELS, append=0) / LEVELS)


def fixed_draws(purpose: str, *shape: int) -> Array:
    """Random 16-bit numbers that are the same in every release, because stored verdicts depend on them."""
    return np.frombuffer(hashlib.shake_256(purpose.encode()).digest(2 * math.prod(shape)), "<u2").reshape(shape)


def fixed(bias: float) -> Discrete:
    return Discrete((bias,), (1.0,))


def gauss_legendre(nodes: int) -> Discrete:
    """A discrete counterpart of the arcsine distribution. It avoids extreme biases, which carry little information."""
    roots, weights = np.polynomial.legendre.leggauss(nodes)
    weights = weights / np.sqrt(1 - roots**2)
    return Discrete(tuple(((roots + 1) / 2).tolist()), tuple((weights / weights.sum()).tolist()))
