"""The bank of models: the attacks and coalition sizes in the mixture, and the weight of each."""

from functools import lru_cache

import numpy as np

from tracer_service.tracing.kernels.arrays import Floats
from tracer_service.tracing.schemes.universal.families import FAMILIES
from tracer_service.tracing.schemes.universal.families.family import Model
from tracer_service.tracing.theory import channels
from tracer_service.tracing.theory.biases import Biases

# Every model assumes this rate of misread symbols, so that a single error never rules a pirate out.
ERROR_RATE = 0.005


class Bank:
    def __init__(self, models: list[Model], biases: Biases) -> None:
        self.models = models
        self._biases, self.variants = biases, biases.variants
        self.chances = lru_cache(maxsize=4096)(self._chances)
        self._channels = lru_cache(maxsize=64)(self._stack_channels)
        self._unknown = lru_cache(maxsize=128)(self._stack_unknown)

    def theta(self, model: Model, known: int = 0) -> Floats:
        theta = model.family.theta(model.size + known, self._biases)
        return channels.with_errors(theta, ERROR_RATE, self.variants)

    def rounded(self, biases: Floats) -> Floats:
        """The biases at which to look up `chances`. With more than two variants, too many occur to cache them all.

        Rounding them changes the models slightly. A ratio's mean stays 1, because it is taken with the exact bias.
        """
        if self.variants == 2:
            return biases
        fractions, exponents = np.frexp(biases)
        return np.asarray(np.ldexp((np.floor(fractions * 16) + 0.5) / 16, exponents))

    def _chances(self, bias: float, known: int, known_ones: int) -> Floats:
        """P(y = 1 | x, p) shaped (x, models), when `known` caught pirates hold `known_ones` ones."""
        thetas, unknown = self._channels(known), self._unknown(bias)
        width = unknown.shape[1]
        shifts = (known_ones, known_ones + 1)
        return np.array([np.vecdot(thetas[:, shift : shift + width], unknown) for shift in shifts])

    def _stack_channels(self, known: int) -> Floats:
        return _stack([self.theta(model, known) for model in self.models])

    def _stack_unknown(self, bias: float) -> Floats:
        return _stack([channels.binomial(model.size - 1, bias) for model in self.models])


def _stack(rows: list[Floats]) -> Floats:
    stacked = np.zeros((len(rows), max(map(len, rows))))
    for target, row in zip(stacked, rows, strict=True):
        target[: len(row)] = row
    return stacked


def weighted_models(max_colluders: int) -> dict[Model, float]:
    """The mixture's models and weights. Sizes go up to twice max_colluders, in case the operator guessed too low."""
    weights = {
        Model(family, size): family.weight(size) * (1.0 if size <= max_colluders else 0.4)
        for size in range(1, max(2 * max_colluders, 4) + 1)
        for family in FAMILIES
        if family.weight(size)
    }
    total = sum(weights.values())
    return {model: weight / total for model, weight in weights.items()}
