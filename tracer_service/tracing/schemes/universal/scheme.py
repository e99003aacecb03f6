"""Scheme `universal`. A user's score is the log of their wealth in two tests: the plain one, and the
one that began at the latest catch and conditions on the caught users' symbols."""

import math

import numpy as np

from tracer_service.tracing.code.keyed import Code, padded
from tracer_service.tracing.history import Basis, Case, History
from tracer_service.tracing.schemes.base import PROVEN, Forecast, Scheme, Verdict
from tracer_service.tracing.schemes.universal.families.family import Model
from tracer_service.tracing.schemes.universal.families.interleaving import INTERLEAVING
from tracer_service.tracing.schemes.universal.families.votes import VOTES
from tracer_service.tracing.schemes.universal.game import Game
from tracer_service.tracing.schemes.universal.mixture import AT_START, UNCOUNTED
from tracer_service.tracing.schemes.universal.screen import UniversalScreen
from tracer_service.tracing.settings import EventSettings
from tracer_service.tracing.theory import channels
from tracer_service.tracing.theory.boundaries import Flat
from tracer_service.tracing.theory.scores import Likelihood, Score


class Universal(Scheme):
    def __init__(self, settings: EventSettings) -> None:
        self.settings = settings
        self.guarantee = PROVEN
        self.game = Game(settings)
        self.threshold, self.biases = self.game.threshold, self.game.biases
        self.corrects = self.game.revision.corrections > 0
        self.assumed = channels.named("interleaving", settings.max_colluders)

    def basis(self, history: History) -> Basis:
        return self.game.basis(history)

    def assess(self, case: Case) -> Verdict:
        wealth = np.zeros(len(case.bits))
        readings = case.biases, case.symbols, case.confidences
        bits = case.bits.copy()
        bits[case.set_aside] = UNCOUNTED
        mixes = np.full(len(bits), np.nan) if case.mixes is None else case.mixes
        for epoch in sorted({0, case.epoch}):
            mixture = self.game.mixture(epoch, case.since, case.correction)
            mixture.begin(readings, mixes, case.witnesses if epoch else ())
            mixture.play(mixture.no_stakes(1), np.array([case.start]), bits[None], 0, readings, wealth)
        wealth[: case.start] = 1.0
        return Verdict(np.log(wealth), np.full(len(wealth), self.threshold))

    def screen(self, code: Code, history: History) -> UniversalScreen:
        return UniversalScreen(self.game, code, history)

    def screen_bytes(self) -> int:
        users, layout = self.settings.users, self.game.layout
        shortlist = min(users, round(layout.width * users / math.exp(self.game.entry_level)))
        stakes = sum(self.game.mixture(epoch, 0, 0).no_stakes(1).nbytes + 16 for epoch in (0, 1))
        # A correction may begin at any moment, and has a screen of its own.
        return (1 + self.corrects) * (layout.bytes_per_user * padded(users) + shortlist * stakes)

    def scores(self) -> list[Score]:
        return [Likelihood(self.game.bank.theta(model)) for model in self.game.bank.models]

    def forecast(self, pirates: int) -> Forecast:
        # Models that mix evenly and are about the right size all gain at nearly the same rate.
        near = [
            weight
            for model, weight in self.game.weights.items()
            if model.family not in VOTES and pirates / 1.5 <= model.size <= pirates * 1.5
        ]
        stake = self.game.share(0) * AT_START * self.game.spread(0).on_bank * sum(near)
        score = Likelihood(self.game.bank.theta(Model(INTERLEAVING, pirates)))
        return Forecast(score, Flat(self.threshold), math.log(stake), adapts=True)
