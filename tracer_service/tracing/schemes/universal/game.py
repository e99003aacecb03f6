"""The parameters of one event's universal test, shared by the exact verdict and the screens.

mixture.py explains the test as a betting game, and docs/background/guarantee.md has the proof.
"""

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
from tracer_service.tracing.theory.biases import Biases, Dirichlet, gauss_legendre

# In lone mode a test uses at least the last _LONE_STEPS steps. Older ones are dropped _LONE_STRIDE at a time.
_LONE_STEPS, _LONE_STRIDE = 256, 128


@dataclass(frozen=True)
class Revision:
    """Everything in which the revisions' arithmetic differs. A released revision must never change."""

    layout: Callable[[int, Biases], Layout]
    # The shares of a test's stake that go to these models.
    averaging: float = 0.0
    turns: float = 0.0
    # The share of epsilon that is reserved for corrections.
    corrections: float = 0.0
    # The share that is reserved for rows added later. The same share is reserved for feeds added later.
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
        # With fewer distinct biases than pirates, some attack would leak no information at all.
        nodes = max(10, settings.max_colluders)
        self.biases: Biases = gauss_legendre(nodes) if settings.variants == 2 else Dirichlet(settings.variants)
        self.weights = weighted_models(settings.max_colluders)
        self.bank = Bank(list(self.weights), self.biases)
        self.layout = self.revision.layout(settings.max_colluders, self.biases)
        self._spreads = [self._spread(epoch) for epoch in (0, 1)]

    def entry_level(self, users: int) -> float:
        """The lane score that shortlists a user. About one innocent user in exp(level) reaches it in each lane."""
        return math.log(min(users / 100, 20_000))

    def has_lanes(self, history: History) -> bool:
        return not self.revision.has_lone_mode or history.promoted is not None

    def origin(self, history: History) -> int:
        """The first step that the test uses. Stakes placed before it are dropped."""
        recent = 0 if self.has_lanes(history) else (len(history) - _LONE_STEPS) // _LONE_STRIDE * _LONE_STRIDE
        return max(history.horizon, history.dropped_steps, recent)

    def weights_of(self, rows: Ints, feed: int) -> Floats:
        """The factor on each of these rows' stakes in this feed. It is smaller for rows and feeds added later."""
        kept = self.revision.growth
        return growth_weights(rows, self.users, kept) * growth_weights(np.array([feed]), self._max_feeds, kept)

    def share(self, epoch: int, correction: int = 0) -> float:
        """One test's share of epsilon. The shares sum to one over all epochs and corrections."""
        kept = self.revision.corrections
        aligned = kept / (correction * (correction + 1)) if correction else 1 - kept
        return aligned * epoch_share(epoch, self._max_colluders)

    def spread(self, epoch: int) -> Spread:
        return self._spreads[epoch > 0]

    def _spread(self, epoch: int) -> Spread:
        # Only epoch 0 models turns. Conditioning on the caught users' turns would save under 5% of the time.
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
    """The weight of each row or feed, in units of 1 / `at_creation`.

    Those added in the j-th doubling of the capacity together get 1 / (j (j + 1)) of the reserve `kept`.
    """
    doublings = np.maximum(np.frexp(numbers // at_creation)[1], 1).astype(np.float64)
    later = kept / (doublings * (doublings + 1) * 2 ** (doublings - 1))
    return np.where(numbers < at_creation, 1 - kept, later)
