"""Attacks on any number of variants, as rules for choosing among the variants that the pirates hold.

The decoder asks of each user only "did you have the variant that was shown?". So it needs an attack only as a θ: the
chance that a variant is shown when 0, 1, ... of the pirates hold it, averaged over what the other pirates hold.
"""

from collections.abc import Callable
from functools import cache, partial

import numpy as np

from tracer_service.tracing.kernels.arrays import Array, Floats
from tracer_service.tracing.theory.biases import Dirichlet, fixed_draws

# Takes the number of pirates who hold each variant, and gives each variant's relative chance of being shown.
Rule = Callable[[Array], Array]
_SAMPLES, _LARGEST = 256, 400


def _rarest(counts: Array) -> Array:
    return np.asarray(counts == np.where(counts, counts, _LARGEST + 1).min(axis=-1, keepdims=True))


def _last(counts: Array) -> Array:
    return np.asarray((counts > 0) & (counts.cumsum(axis=-1) == counts.sum(axis=-1, keepdims=True)))


RULES: dict[str, Rule] = {
    "interleaving": lambda counts: counts,
    "all-1": _last,
    "all-0": lambda counts: (counts > 0) & (counts.cumsum(axis=-1) == counts),
    "majority": lambda counts: counts == counts.max(axis=-1, keepdims=True),
    "minority": _rarest,
    "coin-flip": lambda counts: counts > 0,
}


def by_count(weights: Floats) -> Rule:
    """The rule that gives a variant the weight `weights[z]` when z pirates hold it."""
    return partial(np.take, weights)


def theta(rule: Rule, pirates: int, variants: int) -> Floats:
    """The θ of a rule that treats all variants alike."""
    own = np.broadcast_to(np.arange(pirates + 1)[:, None, None], (pirates + 1, _SAMPLES, 1))
    weights = rule(np.concatenate([own, _others(variants)[pirates::-1]], axis=2))
    return np.asarray((weights[:, :, 0] / weights.sum(axis=2)).mean(axis=1))


@cache
def _others(variants: int) -> Array:
    """A fixed sample of how 0, 1, ... pirates hold all variants but the first, shaped (pirates, sample, rest)."""
    bounds = Dirichlet(variants).sample(_SAMPLES)[:, 1:].cumsum(axis=1)
    draws = fixed_draws("pirates", _LARGEST, _SAMPLES, 1) / 2**16 * bounds[:, -1:]
    held = (draws >= bounds).sum(axis=2, keepdims=True) == np.arange(variants - 1)
    return np.pad(held.cumsum(axis=0, dtype=np.int16), ((1, 0), (0, 0), (0, 0)))
