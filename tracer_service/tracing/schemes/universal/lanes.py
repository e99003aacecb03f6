"""The lanes: the few models for which the screen keeps a rough score for every user.

They are chosen so that one of them is close to whichever model of the exact mixture fits the pirates best.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from tracer_service.tracing.kernels.arrays import Array, Bits, Floats, Ints
from tracer_service.tracing.kernels.compiler import compiled
from tracer_service.tracing.schemes.universal import sweep
from tracer_service.tracing.schemes.universal.bank import Bank, weighted_models
from tracer_service.tracing.schemes.universal.families import FAMILIES, turns
from tracer_service.tracing.schemes.universal.families.family import Model
from tracer_service.tracing.schemes.universal.families.interleaving import INTERLEAVING
from tracer_service.tracing.schemes.universal.families.least_informative import LEAST_INFORMATIVE
from tracer_service.tracing.schemes.universal.mixture import likelihood_ratios
from tracer_service.tracing.theory import channels
from tracer_service.tracing.theory.biases import Biases
from tracer_service.tracing.theory.readings import Readings, as_bits, ratios_as_bits

# In each segment, this share of a lane's belief is reset to its prior, so that it can follow a change of attack.
_RESTART = 0.002
_SIZE_CLASSES = 4
_LONE = Model(INTERLEAVING, 1)


@dataclass(frozen=True)
class Layout:
    """The order of a user's lanes: one per group of models (the lone pirate first), averaging, then turns.

    Each model of turns needs a pair of lanes, for on air and off air.
    """

    # Each group's models and prior weights. Its lane follows the models that best explain the feed's symbols.
    groups: Sequence[dict[Model, float]]
    biases: Biases
    averaging: bool = False
    pairs: Sequence[turns.Turns] = ()

    @property
    def width(self) -> int:
        return len(self.groups) + self.averaging + 2 * len(self.pairs)

    @property
    def bytes_per_user(self) -> int:
        return 2 * self.width + sweep.BATCH // 8

    @cached_property
    def bank(self) -> Bank:
        return Bank([model for group in self.groups for model in group], self.biases)

    @cached_property
    def prior(self) -> Floats:
        return np.array([weight / sum(group.values()) for group in self.groups for weight in group.values()])

    @cached_property
    def ends(self) -> Ints:
        return np.cumsum([len(group) for group in self.groups])

    @cached_property
    def drifts(self) -> Floats:
        """Each lane's gain per segment, for a pirate who fits the lane's most heavily weighted model."""
        heaviest = (max(group, key=group.__getitem__) for group in self.groups)
        drifts = [channels.information(self.bank.theta(model), self.biases) for model in heaviest]
        return np.array([*drifts, *[0.02] * self.averaging, *(pair.drift for pair in self.pairs for _ in range(2))])


def fixed_layout(max_colluders: int, biases: Biases) -> Layout:
    """Revision 1: 24 models, in the order in which snapshots hold them."""
    families = sorted(FAMILIES, key=lambda family: family.name in ("majority", "minority"))
    models = [Model(family, _size(share, max_colluders)) for family in families for share in family.lanes]
    return Layout([{model: 1.0} for model in (_LONE, *models)], biases)


def learning_layout(max_colluders: int, biases: Biases) -> Layout:
    """Revision 2: the groups are ranges of coalition sizes.

    How the symbols vary with the biases reveals the attack, but not the size. So each lane can learn the attack, while
    sizes need separate lanes. Two lanes for least informative channels keep a minimum speed against an attack that only
    resembles a known one.
    """
    weights = {model: weight for model, weight in weighted_models(max(max_colluders, 4)).items() if model.size > 1}
    sizes = np.array([model.size for model in weights])
    classes = np.abs(np.log(sizes[:, None] / np.geomspace(2.3, 0.8 * sizes.max(), _SIZE_CLASSES))).argmin(axis=1)
    groups: list[dict[Model, float]] = [{} for _ in range(_SIZE_CLASSES)]
    for model, index in zip(weights, classes, strict=True):
        groups[index][model] = weights[model]
    floors = [{Model(LEAST_INFORMATIVE, _size(share, max_colluders)): 1.0} for share in (0.7, 2)]
    return Layout([{_LONE: 1.0}, *groups, *floors], biases, averaging=True, pairs=turns.LANES)


def _size(share: float, max_colluders: int) -> int:
    return max(round(share * max(max_colluders, 4)), 2)


class Lanes:
    """Every user's lanes in one test. Levels are in nats, one for each lane."""

    def __init__(self, layout: Layout, users: int) -> None:
        self._layout = layout
        self._moves = turns.moves(layout.pairs)
        self._pairs = np.zeros((users, 2 * len(layout.pairs)), np.int16)
        self._plain = np.zeros((users, layout.width - self._pairs.shape[1]), np.int16)
        self._belief = layout.prior.copy()

    def advance(self, columns: Bits, readings: Readings, averaged: Floats, levels: Floats) -> Ints:
        """Process a batch of steps, and return the rows that have a lane at or above its level."""
        layout, bits = self._layout, as_bits(readings)
        chances = np.array([layout.bank.chances(bias, 0, 0) for bias in layout.bank.rounded(bits[0]).tolist()])
        ratios = _follow(self._belief, layout.prior, layout.ends, chances, *bits)
        halves = np.ascontiguousarray(ratios[:, :, 0]).reshape(2, 8, 2)
        transfers = np.array([turns.transfers(half, self._moves) for half in halves], np.float32)
        gains = np.log(np.dstack([ratios, ratios_as_bits(averaged, readings)]) if layout.averaging else ratios)
        return sweep.sweep(self._plain, self._pairs, columns, gains, transfers, self._as_stored(levels))

    def reaching(self, levels: Floats, among: Ints | None = None) -> Ints:
        parts = list(zip((self._plain, self._pairs), self._as_stored(levels), strict=True))
        if among is None:
            return np.concatenate([sweep.reaching(scores, wanted) for scores, wanted in parts if len(wanted)])
        return among[np.hstack([scores[among] >= wanted for scores, wanted in parts]).any(axis=1)]

    def grow(self, users: int) -> None:
        self._plain, self._pairs = (
            np.pad(each, ((0, users - len(each)), (0, 0))) for each in (self._plain, self._pairs)
        )

    def arrays(self) -> dict[str, Array]:
        """The state to save. Revision 1 has no pairs and only one model per group, so it saves just the lanes."""
        return {"lanes": self._plain} | ({"pairs": self._pairs, "belief": self._belief} if self._layout.pairs else {})

    def restore(self, arrays: dict[str, Array]) -> None:
        kept: dict[str, Array] = {"pairs": self._pairs, "belief": self._belief, **arrays}
        self._plain, self._pairs, self._belief = kept["lanes"], kept["pairs"], kept["belief"]

    def _as_stored(self, levels: Floats) -> tuple[Array, Array]:
        plain = self._plain.shape[1]
        return sweep.in_units(levels[:plain]), sweep.as_stakes(levels[plain:])


@compiled
def _follow(
    belief: Floats, prior: Floats, ends: Ints, chances: Floats, biases: Floats, symbols: Bits, confidences: Floats
) -> Floats:
    """Each group's likelihood ratios, shaped (steps, x, groups). Also updates `belief` from the symbols."""
    ratios, believed = np.empty((len(biases), 2, len(ends))), np.empty((2, len(ends)))
    for step, bias in enumerate(biases):
        if_one = confidences[step] if symbols[step] else 1 - confidences[step]
        believed[:] = 0
        for group, end in enumerate(ends):
            first, total = ends[group - 1] if group else 0, 0.0
            for model in range(first, end):
                believed[0, group] += belief[model] * chances[step, 0, model]
                believed[1, group] += belief[model] * chances[step, 1, model]
                one = (1 - bias) * chances[step, 0, model] + bias * chances[step, 1, model]
                belief[model] *= if_one * one + (1 - if_one) * (1 - one)
                total += belief[model]
            for model in range(first, end):
                belief[model] = (1 - _RESTART) * belief[model] / total + _RESTART * prior[model]
        likelihood_ratios(believed, bias, symbols[step], confidences[step], ratios[step])
    return ratios
