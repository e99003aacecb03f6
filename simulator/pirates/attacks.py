"""Attacks: how pirates turn the symbols that they hold into the one that they show."""

from collections.abc import Callable, Sequence
from functools import cache, lru_cache, partial
from random import Random

import numpy as np
import scipy

from tracer_service.errors import UserError
from tracer_service.tracing.kernels.arrays import Floats
from tracer_service.tracing.schemes import build_scheme
from tracer_service.tracing.settings import EventSettings
from tracer_service.tracing.theory import channels, coalitions
from tracer_service.tracing.theory.scores import score_table

# Each variant's share of a picture.
Picture = Sequence[float]
# Takes the symbols that the pirates hold, and returns the picture that they show.
Attack = Callable[[Sequence[int], Random], Picture]
# A finite substitute for -∞, which the linear programme's solver does not accept.
_RULED_OUT = -50.0


@cache
def copy_of(symbol: int, variants: int) -> Picture:
    return tuple(int(each == symbol) for each in range(variants))


def build_attack(name: str, settings: EventSettings, theta: Sequence[float] | None = None) -> Attack:
    """Return the named attack. The worst-case attack is tuned against `settings`, which pirates are assumed to know."""
    variants = settings.variants
    if theta is not None:
        if variants > 2:
            raise UserError("theta describes an attack on two variants; with more, choose an attack by its name")
        return _channel(partial(channels.resized, np.array(theta)))
    if name == "scapegoat":
        return lambda held, _: copy_of(held[0], variants)
    if name == "averaging":
        return lambda held, _: [held.count(each) / len(held) for each in range(variants)]
    if variants == 2:
        return _channel(partial(worst_case, settings) if name == "worst-case" else partial(channels.named, name))
    if name == "worst-case":
        biases = build_scheme(settings).biases
        return following(lambda counts: channels.least_informative_rule(int(counts.sum()), biases)(counts), variants)
    return following(coalitions.RULES[name], variants)


def following(rule: coalitions.Rule, variants: int) -> Attack:
    def attack(held: Sequence[int], random: Random) -> Picture:
        [symbol] = random.choices(range(variants), rule(np.bincount(held, minlength=variants)).tolist())
        return copy_of(symbol, variants)

    return attack


def _channel(theta_for_size: Callable[[int], Floats]) -> Attack:
    """Return an attack on two variants that follows θ.

    It needs a θ for each size, because the coalition shrinks as members are caught.
    """
    theta = cache(lambda size: theta_for_size(size).tolist())
    return lambda held, random: copy_of(random.random() < theta(len(held))[sum(held)], 2)


@lru_cache(maxsize=256)
def worst_case(settings: EventSettings, pirates: int) -> Floats:
    """Return the θ that minimises the drift of the decoder's best model.

    Each model's drift is linear in θ, so this is a linear programme in θ and that drift.
    """
    scheme = build_scheme(settings)
    biases, weights = scheme.biases.quadrature()
    ones = np.arange(pirates + 1)
    chances = weights[:, None] * np.array([channels.binomial(pirates, bias) for bias in biases])
    tables = np.array([score_table(score, biases) for score in scheme.scores()]).clip(min=_RULED_OUT)
    gains = np.einsum("pz,mpyx,xz->myz", chances, tables, np.stack([pirates - ones, ones]) / pirates)
    # Scale the drifts up. They are of order 1/c², which is too small for the solver's tolerance.
    gains *= pirates**2
    solution = scipy.optimize.linprog(
        c=np.append(np.zeros(pirates + 1), 1),
        A_ub=np.column_stack([gains[:, 1] - gains[:, 0], -np.ones(len(gains))]),
        b_ub=-gains[:, 0].sum(axis=1),
        bounds=[(0, 0), *[(0, 1)] * (pirates - 1), (1, 1), (None, None)],
    )
    return np.asarray(solution.x)[:-1]
