"""Attacks as collusion channels. θ[z] is the chance that a coalition shows a 1 when z of its members hold a 1.

With more than two variants, read "a 1" as any one variant. coalitions.py derives those θ.
"""

from collections.abc import Callable
from functools import cache

import numpy as np

from tracer_service.tracing.kernels.arrays import Floats
from tracer_service.tracing.kernels.compiler import compiled
from tracer_service.tracing.theory import coalitions
from tracer_service.tracing.theory.biases import Biases

# Each rule maps the share of pirates holding a one to θ, for segments in which they differ.
RULES: dict[str, Callable[[Floats], Floats]] = {
    "interleaving": lambda share: share,
    "all-1": np.ones_like,
    "all-0": np.zeros_like,
    "majority": lambda share: (1 + np.sign(share - 0.5)) / 2,
    "minority": lambda share: (1 - np.sign(share - 0.5)) / 2,
    "coin-flip": lambda share: np.full_like(share, 0.5),
}


def named(attack: str, pirates: int, variants: int = 2) -> Floats:
    if variants > 2:
        # Averaged over the order of the variants, preferring the first or the last one is a coin flip.
        return coalitions.theta(coalitions.RULES["coin-flip" if "all" in attack else attack], pirates, variants)
    theta = RULES[attack](np.arange(pirates + 1) / pirates)
    # The marking assumption: pirates who all hold one variant cannot show the other.
    theta[0], theta[-1] = 0.0, 1.0
    return theta


def resized(theta: Floats, pirates: int) -> Floats:
    """The same behaviour, as a function of the share of ones, for a coalition of another size."""
    return np.interp(np.linspace(0, 1, pirates + 1), np.linspace(0, 1, len(theta)), theta)


def with_errors(theta: Floats, error_rate: float, variants: int = 2) -> Floats:
    each = error_rate / (variants - 1)
    return each + (1 - variants * each) * theta


@compiled
def binomial(trials: int, bias: float) -> Floats:
    """The chance of each number of ones among `trials` users."""
    # Start from the likelier end, whose chance cannot underflow.
    rare = min(bias, 1 - bias)
    chances = np.empty(trials + 1)
    chance = (1 - rare) ** trials
    for count in range(trials + 1):
        chances[count if bias <= 0.5 else trials - count] = chance
        chance *= (trials - count) / (count + 1) * rare / (1 - rare)
    return chances


@compiled
def chance_of_one(theta: Floats, biases: Floats) -> Floats:
    """P(y = 1 | x, p) for a member of the coalition, shaped (biases, x)."""
    others = len(theta) - 2
    chances = np.zeros((len(biases), 2))
    for index, bias in enumerate(biases):
        for ones, chance in enumerate(binomial(others, bias)):
            chances[index, 0] += chance * theta[ones]
            chances[index, 1] += chance * theta[ones + 1]
    return chances


def joint(theta: Floats, biases: Floats, variants: int = 2) -> tuple[Floats, Floats]:
    """P(x, y | p) for an innocent user and for a member of the coalition, shaped (biases, y, x)."""
    own = np.stack([1 - biases, biases], axis=1)[:, None, :]
    guilty = own * np.stack([chance_of_one(1 - theta, biases), chance_of_one(theta, biases)], axis=1)
    if variants > 2:
        # The reading is always a 1, because the bit is about whichever variant was shown.
        guilty *= [[0], [variants]]
    return own * guilty.sum(axis=2, keepdims=True), guilty


def information(theta: Floats, distribution: Biases) -> float:
    """I(X; Y | P) in nats: the best drift any score can have against this channel."""
    biases, weights = distribution.quadrature()
    innocent, guilty = joint(theta, biases, distribution.variants)
    ratio = np.divide(guilty, innocent, out=np.ones_like(guilty), where=guilty > 0)
    return float(weights @ (guilty * np.log(ratio)).sum(axis=(1, 2)))


@cache
def least_informative(pirates: int, distribution: Biases) -> Floats:
    """The channel that leaks least about one pirate.

    Information is convex in θ, so this channel's likelihood score gains at least that much against every
    other θ of the same size. Mirror descent with a fixed step count gives every machine the same answer.
    """
    if distribution.variants > 2:
        return coalitions.theta(least_informative_rule(pirates, distribution), pirates, distribution.variants)
    given, own, share_of_count = _holdings(pirates, distribution)
    theta, share_of_count = named("interleaving", pirates), share_of_count[:, 1:-1]
    if pirates > 2:
        logits = _logit(theta[1:-1])
        for _ in range(200):
            ones = given @ theta
            surprise = _logit(ones) - _logit((own * ones).sum(axis=1, keepdims=True))
            logits -= pirates / 2 * (surprise.ravel() @ share_of_count)
            theta[1:-1] = (1 + np.tanh(logits / 2)) / 2
    return theta


@cache
def least_informative_rule(pirates: int, distribution: Biases) -> coalitions.Rule:
    """The same descent for more variants. It finds a weight for each number of pirates who hold a variant."""
    given, own, share_of_count = _holdings(pirates, distribution)
    weights = np.arange(pirates + 1.0)
    for _ in range(60):
        theta = coalitions.theta(coalitions.by_count(weights), pirates, distribution.variants)
        shown = given @ with_errors(theta, 1e-6, distribution.variants)
        surprise = np.log(shown / (own * shown).sum(axis=1, keepdims=True))
        weights = weights * np.exp(-min(pirates, 20) / 2 * (surprise.ravel() @ share_of_count))
        weights /= weights.max()
    return coalitions.by_count(weights)


def _holdings(pirates: int, distribution: Biases) -> tuple[Floats, Floats, Floats]:
    """For one pirate's bit x and the coalition's count z: P(z | p, x), P(x | p) and P(p, x | z)."""
    biases, weights = distribution.quadrature()
    others = np.array([binomial(pirates - 1, bias) for bias in biases])
    given = np.stack([np.pad(others, ((0, 0), (0, 1))), np.pad(others, ((0, 0), (1, 0)))], axis=1)
    own = np.stack([1 - biases, biases], axis=1)
    chances = weights[:, None, None] * own[:, :, None] * given
    return given, own, (chances / chances.sum(axis=(0, 1))).reshape(-1, pirates + 1)


def _logit(chance: Floats) -> Floats:
    return np.log(chance) - np.log1p(-chance)
