"""The terms of one event's betting game, which the exact verdict and the screen both play by."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from tracer_service.tracing.history.feed_history import History
from tracer_service.tracing.history.milestones import Basis
from tracer_service.tracing.kernels.arrays import Floats, Ints
from tracer_service.tracing.schemes.universal.bank import Bank, weighted_models
from tracer_service.tracing.schemes.universal.lanes import Layout, fixed_layout, learning_layout
from tracer_service.tracing.schemes.universal.mixture import Mixture, Spread, epoch_share
from tracer_service.tracing.settings import EventSettings
from tracer_service.tracing.theory.biases import Biases, gauss_legendre

# A feed without lanes keeps the stakes of at least so many steps, and drops older ones a stride at a time.
_LONE_STEPS, _LONE_STRIDE = 256, 128


@dataclass(frozen=True)
class Revision:
    """All that sets one revision's arithmetic apart. A released one never changes."""

    layout: Callable[[int, Biases], Layout]
    # Shares of a test's stake.
    averaging: float = 0.0
    turns: float = 0.0
    # The share of epsilon that is kept for corrections.
    corrections: float = 0.0
    # The share that is kept for rows added later, and likewise for feeds.
    growth: float = 0.0
    # As in `Scheme`.
    has_horizon: bool = False
    has_lone_mode: bool = False


REVISIONS = {
    1: Revision(fixed_layout),
    2: Revision(
        learning_layout,
        averaging=1 / 16,
        turns=1 / 4,
        corrections=1 / 32,
        growth=1 / 64,
        has_horizon=True,
        has_lone_mode=True,
    ),
}


class Game:
    def __init__(self, settings: EventSettings) -> None:
        self.users, self._max_feeds, self._max_colluders = settings.users, settings.max_feeds, settings.max_colluders
        self.revision = REVISIONS[settings.revision_in_force]
        self.threshold = -math.log(settings.risk)
        # With fewer biases than pirates, some attack would leak nothing at all.
        self.biases = gauss_legendre(max(10, settings.max_colluders))
        self.weights = weighted_models(settings.max_colluders)
        self.bank = Bank(list(self.weights), self.biases)
        self.layout = self.revision.layout(settings.max_colluders, self.biases)
        self._spreads = [self._spread(epoch) for epoch in (0, 1)]

    def entry_level(self, history: History) -> float:
        """Each lane shortlists about one innocent user in e to this power."""
        return math.log(min(history.users(self.users) / 100, 20_000))

    def has_lanes(self, history: History) -> bool:
        return not self.revision.has_lone_mode or history.promoted is not None

    def origin(self, history: History) -> int:
        """The step from which stakes are kept."""
        recent = 0 if self.has_lanes(history) else (len(history) - _LONE_STEPS) // _LONE_STRIDE * _LONE_STRIDE
        return max(history.horizon, history.dropped_steps, recent)

    def weights_of(self, rows: Ints, feed: int) -> Floats:
        """What these users' stakes in this feed are scaled by."""
        kept = self.revision.growth
        return growth_weights(rows, self.users, kept) * growth_weights(np.array([feed]), self._max_feeds, kept)

    def share(self, epoch: int, correction: int = 0) -> float:
        """Of epsilon, for one test. They sum to one over all epochs and corrections."""
        kept = self.revision.corrections
        aligned = kept / (correction * (correction + 1)) if correction else 1 - kept
        return aligned * epoch_share(epoch, self._max_colluders)

    def spread(self, epoch: int) -> Spread:
        return self._spreads[epoch > 0]

    def _spread(self, epoch: int) -> Spread:
        # Knowing the caught users' turns saves under a twentieth of the time, so only the plain test bets on turns.
        turns = 0.0 if epoch else self.revision.turns
        return Spread(np.array(list(self.weights.values())), self.revision.averaging, turns)

    def mixture(self, epoch: int, since: int, correction: int, first: int = 0) -> Mixture:
        return Mixture(self.bank, self.spread(epoch), self.share(epoch, correction), since if epoch else None, first)

    def basis(self, history: History) -> Basis:
        if not history.epoch:
            return Basis()
        recent = list(history.caught.items())[-2 * self._max_colluders :]
        return Basis(tuple(recent), history.epoch, history.since)


def growth_weights(numbers: Ints, at_creation: int, kept: float) -> Floats:
    """Of rows or feeds, against 1 / `at_creation`. The j-th doubling shares 1 / (j (j + 1)) of what is kept."""
    doublings = np.maximum(np.frexp(numbers // at_creation)[1], 1).astype(np.float64)
    later = kept / (doublings * (doublings + 1) * 2 ** (doublings - 1))
    return np.where(numbers < at_creation, 1 - kept, later)
