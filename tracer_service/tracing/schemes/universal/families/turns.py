"""Pirates who take turns: one account is on air for a while, then another.

This is a hidden Markov model with two states. On air, the feed shows the suspect's copy. Off air, it is independent of
the suspect. Each model has a stake on both states, and moves part of each stake to the other in every segment.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from tracer_service.tracing.kernels.arrays import Floats
from tracer_service.tracing.kernels.compiler import compiled


@dataclass(frozen=True)
class Turns:
    # The mean turn, in segments.
    length: float
    # The suspect is on air for one in this many turns.
    pirates: float

    @property
    def drift(self) -> float:
        """A rough estimate of a pirate's gain, in nats per segment. Only the screen's entry levels use it."""
        return 0.3 * self.length / (self.length + 20) / self.pirates


MODELS = tuple(Turns(length, pirates) for length in (3, 6, 13, 30, 80) for pirates in (3, 7, 16, 40, 120))
# The screen follows one model of short turns and one of long ones.
LANES = (Turns(5, 12), Turns(20, 40))


def moves(models: Sequence[Turns]) -> Floats:
    """The chances of leaving the air and of entering it in a segment, shaped (2, models)."""
    return np.array([[1 / each.length for each in models], [1 / each.length / (each.pirates - 1) for each in models]])


def prior(models: Sequence[Turns]) -> Floats:
    """The stakes on being on air, then those on being off it. They sum to one."""
    on_air = [1 / each.pirates for each in models]
    return np.array([share / len(models) for share in (*on_air, *(1 - share for share in on_air))])


@compiled
def transfers(ratios: Floats, chances: Floats) -> Floats:
    """What eight segments do to a model's two stakes, for every pattern of symbols (first in bit 0).

    `ratios` are a lone pirate's, shaped (8, x). The result is shaped (patterns, own or other stake, models,
    on or off air): a new stake is the first entry times itself plus the second times the other.
    """
    models = chances.shape[1]
    tables = np.zeros((256, 2, models, 2))
    tables[0, 0] = 1
    for step in range(8):
        for pattern in range(1 << step):
            for model in range(models):
                leave, enter = chances[0, model], chances[1, model]
                stay_on, stay_off = tables[pattern, 0, model, 0], tables[pattern, 0, model, 1]
                go_on, go_off = tables[pattern, 1, model, 0], tables[pattern, 1, model, 1]
                for bit in range(2):
                    target = pattern + (bit << step)
                    tables[target, 0, model, 0] = ratios[step, bit] * ((1 - leave) * stay_on + enter * go_off)
                    tables[target, 1, model, 0] = ratios[step, bit] * ((1 - leave) * go_on + enter * stay_off)
                    tables[target, 0, model, 1] = leave * go_on + (1 - enter) * stay_off
                    tables[target, 1, model, 1] = leave * stay_on + (1 - enter) * go_off
    return tables
