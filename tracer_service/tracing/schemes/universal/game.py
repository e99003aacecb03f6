"""The terms of one event's betting game, which the exact verdict and the screen both play by."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from tracer_service.tracing.history import Basis, History
from tracer_service.tracing.schemes.universal.bank import Bank, weighted_models
from tracer_service.tracing.schemes.universal.lanes import Layout, fixed_layout, learning_layout
from tracer_service.tracing.schemes.universal.mixture import Mixture, Spread, epoch_share
from tracer_service.tracing.settings import EventSettings
from tracer_service.tracing.theory.biases import Biases, gauss_legendre


@dataclass(frozen=True)
class Revision:
    """All that sets one revision's arithmetic apart. A released one never changes."""

    layout: Callable[[int, Biases], Layout]
    # Shares of a test's stake.
    averaging: float = 0.0
    turns: float = 0.0
    # The share of epsilon that is kept for corrections.
    corrections: float = 0.0


REVISIONS = {
    1: Revision(fixed_layout),
    2: Revision(learning_layout, averaging=1 / 16, turns=1 / 4, corrections=1 / 32),
}


class Game:
    def __init__(self, settings: EventSettings) -> None:
        self._max_colluders = settings.max_colluders
        self.revision = REVISIONS[settings.revision_in_force]
        self.threshold = -math.log(settings.risk)
        # With fewer biases than pirates, some attack would leak nothing at all.
        self.biases = gauss_legendre(max(10, settings.max_colluders))
        self.weights = weighted_models(settings.max_colluders)
        self.bank = Bank(list(self.weights), self.biases)
        self.layout = self.revision.layout(settings.max_colluders, self.biases)
        # Each lane shortlists about one innocent user in e^entry_level.
        self.entry_level = math.log(min(settings.users / 100, 20_000))

    def share(self, epoch: int, correction: int = 0) -> float:
        """Of epsilon, for one test. They sum to one over all epochs and corrections."""
        kept = self.revision.corrections
        aligned = kept / (correction * (correction + 1)) if correction else 1 - kept
        return aligned * epoch_share(epoch, self._max_colluders)

    def spread(self, epoch: int) -> Spread:
        # Knowing the caught users' turns saves under a twentieth of the time, so only the plain test bets on turns.
        turns = 0.0 if epoch else self.revision.turns
        return Spread(np.array(list(self.weights.values())), self.revision.averaging, turns)

    def mixture(self, epoch: int, since: int, correction: int) -> Mixture:
        return Mixture(self.bank, self.spread(epoch), self.share(epoch, correction), since if epoch else None)

    def basis(self, history: History) -> Basis:
        if not history.findings:
            return Basis()
        recent = list(history.caught.items())[-2 * self._max_colluders :]
        return Basis(tuple(recent), len(history.findings), history.findings[-1].step)
