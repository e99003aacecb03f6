"""The scheme `universal`.

A user's score is the log of their combined wealth (see mixture.py) in two tests. The plain test looks at the user
alone. The rescoring starts at the latest catch, and is conditioned on the caught users' symbols.
"""

import math

import numpy as np

from tracer_service.tracing.code.keyed import Code, padded, planes_for
from tracer_service.tracing.history.feed_history import Case, History
from tracer_service.tracing.history.milestones import Basis
from tracer_service.tracing.schemes.base import PROVEN, Footprint, Forecast, Scheme, Screen, Verdict
from tracer_service.tracing.schemes.universal.families.family import Model
from tracer_service.tracing.schemes.universal.families.interleaving import INTERLEAVING
from tracer_service.tracing.schemes.universal.families.votes import VOTES
from tracer_service.tracing.schemes.universal.game import Game
from tracer_service.tracing.schemes.universal.lane_screen import LaneScreen
from tracer_service.tracing.schemes.universal.lone_screen import LoneScreen
from tracer_service.tracing.schemes.universal.mixture import AT_START, UNCOUNTED
from tracer_service.tracing.settings import EventSettings
from tracer_service.tracing.theory import channels
from tracer_service.tracing.theory.boundaries import Flat
from tracer_service.tracing.theory.scores import Likelihood, Score

# The memory of a feed in lone mode: its recent steps, its shortlist and its signal search.
_LONE_BYTES = 1 << 19
# The steps allowed in lone mode for each nat that a conviction needs. A source with 5% errors takes about five.
# With more variants, each step says two or three bits, and the wait is that much shorter.
_PATIENCE = 8


class Universal(Scheme):
    def __init__(self, settings: EventSettings) -> None:
        self.settings = settings
        self.guarantee = PROVEN
        self.game = Game(settings)
        self.threshold, self.biases = self.game.threshold, self.game.biases
        self.corrects = self.game.revision.corrections > 0
        self.has_horizon, self.has_lone_mode = self.game.revision.has_horizon, self.game.revision.has_lone_mode
        self.grows = self.game.revision.growth > 0
        self.assumed = channels.named("interleaving", settings.max_colluders, settings.variants)

    def basis(self, history: History) -> Basis:
        return self.game.basis(history)

    def origin(self, history: History) -> int:
        return self.game.origin(history)

    def patience(self, history: History) -> float:
        nats = self.threshold - math.log(self.game.share(history.epoch))
        return _PATIENCE * nats / planes_for(self.settings.variants)

    def assess(self, case: Case) -> Verdict:
        wealth = np.zeros(len(case.bits))
        readings = case.biases, case.symbols, case.confidences
        bits = case.bits.copy()
        bits[case.set_aside] = UNCOUNTED
        mixes = np.full(case.biases.shape, np.nan) if case.mixes is None else case.mixes
        for epoch in sorted({0, case.epoch}):
            mixture = self.game.mixture(epoch, case.since, case.correction, case.first)
            mixture.begin(readings, mixes, case.witnesses if epoch else ())
            mixture.play(mixture.no_stakes(1), np.array([case.start]), bits[None], case.first, readings, wealth)
        wealth *= self.game.weights_of(np.array([case.row]), case.feed)
        wealth[: max(case.start - case.first, 0)] = 1.0
        return Verdict(np.log(wealth), np.full(len(wealth), self.threshold), first=case.first)

    def screen(self, code: Code, history: History) -> Screen:
        return (LaneScreen if self.game.has_lanes(history) else LoneScreen)(self.game, code, history)

    def screen_bytes(self, users: int | None = None) -> int:
        # A correction has a screen of its own.
        return (1 + self.corrects) * self._lane_bytes(users or self.settings.users)

    def footprint(self, history: History) -> Footprint:
        if self.game.has_lanes(history):
            return Footprint(len(history.active_tests) * self._lane_bytes(history.users(self.settings.users)))
        return Footprint(_LONE_BYTES, light=True)

    def _lane_bytes(self, users: int) -> int:
        layout = self.game.layout
        shortlist = min(users, round(layout.width * users / math.exp(self.game.entry_level(users))))
        stakes = sum(8 * len(self.game.spread(epoch).prior) + 24 for epoch in (0, 1))
        return layout.bytes_per_user * padded(users) + shortlist * stakes

    def scores(self) -> list[Score]:
        return [Likelihood(self.game.bank.theta(model)) for model in self.game.bank.models]

    def forecast(self, pirates: int) -> Forecast:
        # Interleaving and least informative models of about the right size all gain at nearly the same rate.
        near = [
            weight
            for model, weight in self.game.weights.items()
            if model.family not in VOTES and pirates / 1.5 <= model.size <= pirates * 1.5
        ]
        stake = self.game.share(0) * AT_START * self.game.spread(0).on_bank * sum(near)
        score = Likelihood(self.game.bank.theta(Model(INTERLEAVING, pirates)))
        return Forecast(score, Flat(self.threshold), math.log(stake), adapts=True)
