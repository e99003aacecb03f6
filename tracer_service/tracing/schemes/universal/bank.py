"""The bank of models: which attacks and coalition sizes the decoder bets on, and how much."""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from tracer_service.tracing.kernels.arrays import Floats
from tracer_service.tracing.theory import channels
from tracer_service.tracing.theory.biases import Biases

# Every model allows for this share of misread symbols, so that one error never rules it out.
ERROR_RATE = 0.005
WORST_CASE = "least-informative"
VOTES = ("all-1", "all-0", "majority", "minority", "coin-flip")


@dataclass(frozen=True)
class Model:
    attack: str
    # Pirates not yet caught, the suspect included. Caught ones who were active come on top.
    size: int


class Bank:
    def __init__(self, models: list[Model], biases: Biases) -> None:
        self.models = models
        self._biases = biases
        self.chances = lru_cache(maxsize=4096)(self._chances)
        self._channels = lru_cache(maxsize=64)(self._stack_channels)
        self._unknown = lru_cache(maxsize=128)(self._stack_unknown)

    def theta(self, model: Model, known: int = 0) -> Floats:
        size = model.size + known
        if model.attack == WORST_CASE:
            return channels.with_errors(channels.least_informative(size, self._biases), ERROR_RATE)
        return channels.with_errors(channels.named(model.attack, size), ERROR_RATE)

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
    """The exact mixture. It reaches to twice max_colluders, in case the operator guessed low."""
    sizes = [1, 2, 3, 4, 6, 8, 10, 14, 20, 28, 40, 56, 80, 112, 160, 200]
    reach = max(2 * max_colluders, 4)
    weights: dict[Model, float] = {}
    for size in range(1, reach + 1):
        belief = 1.0 if size <= max_colluders else 0.4
        if size in sizes:
            weights[Model("interleaving", size)] = 4.0 if size == 1 else belief
        if size in sizes[2:]:
            weights[Model(WORST_CASE, size)] = 0.3 * belief
        # Votes change character with every extra member, so small sizes each get a model.
        if size <= 10 or size in sizes:
            weights |= {Model(attack, size): 0.15 * belief for attack in VOTES}
    total = sum(weights.values())
    return {model: weight / total for model, weight in weights.items()}


def screening_models(max_colluders: int) -> list[Model]:
    """The screen's 24 lanes: few enough for every user, and one near whatever the mixture would favour."""
    shares = {
        "interleaving": (0.2, 0.4, 0.7, 1, 2),
        WORST_CASE: (0.5, 1, 2),
        "all-1": (0.3, 0.6, 1),
        "all-0": (0.3, 0.6, 1),
        "coin-flip": (0.3, 0.6, 1),
        "majority": (0.5, 1),
        "minority": (0.3, 0.5, 0.7, 1),
    }
    scale = max(max_colluders, 4)
    coalitions = [Model(attack, max(round(share * scale), 2)) for attack in shares for share in shares[attack]]
    return [Model("interleaving", 1), *coalitions]
