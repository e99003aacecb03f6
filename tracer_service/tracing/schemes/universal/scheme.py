"""Scheme `universal`. A user's score is the log of their wealth in two tests: the plain one, and the
one that began at the latest catch and conditions on the caught users' symbols."""

import math
from functools import cached_property

import numpy as np

from tracer_service.tracing.code.keyed import Code, padded
from tracer_service.tracing.history import Basis, Case, History
from tracer_service.tracing.kernels.arrays import Floats
from tracer_service.tracing.schemes.base import PROVEN, Forecast, Scheme, Verdict
from tracer_service.tracing.schemes.universal import bank, lanes
from tracer_service.tracing.schemes.universal.mixture import AT_START, UNCOUNTED, Mixture, epoch_share
from tracer_service.tracing.schemes.universal.screen import UniversalScreen
from tracer_service.tracing.settings import EventSettings
from tracer_service.tracing.theory import channels
from tracer_service.tracing.theory.biases import gauss_legendre
from tracer_service.tracing.theory.boundaries import Flat
from tracer_service.tracing.theory.scores import Likelihood, Score


class Universal(Scheme):
    def __init__(self, settings: EventSettings) -> None:
        self.settings = settings
        self.guarantee = PROVEN
        self.threshold = -math.log(settings.risk)
        # With fewer biases than pirates, some attack would leak nothing at all.
        self.biases = gauss_legendre(max(10, settings.max_colluders))
        self.assumed = channels.named("interleaving", settings.max_colluders)
        self._weights = bank.weighted_models(settings.max_colluders)
        self._prior = np.array(list(self._weights.values()))
        self.bank = bank.Bank(list(self._weights), self.biases)
        self.screening = bank.Bank(bank.screening_models(settings.max_colluders), self.biases)
        # Each lane shortlists about one innocent user in e^entry_level.
        self.entry_level = math.log(min(settings.users / 100, 20_000))

    @cached_property
    def lane_drifts(self) -> Floats:
        thetas = map(self.screening.theta, self.screening.models)
        return np.array([channels.information(theta, self.biases) for theta in thetas])

    def mixture(self, epoch: int, since: int) -> Mixture:
        share = epoch_share(epoch, self.settings.max_colluders)
        return Mixture(self.bank, self._prior, share, since if epoch else None)

    def basis(self, history: History) -> Basis:
        if not history.findings:
            return Basis()
        recent = list(history.caught.items())[-2 * self.settings.max_colluders :]
        return Basis(tuple(recent), len(history.findings), history.findings[-1].step)

    def assess(self, case: Case) -> Verdict:
        wealth = np.zeros(len(case.bits))
        readings = case.biases, case.symbols, case.confidences
        bits = case.bits.copy()
        bits[case.set_aside] = UNCOUNTED
        for epoch in sorted({0, case.epoch}):
            mixture = self.mixture(epoch, case.since)
            mixture.begin(readings, case.witnesses if epoch else ())
            mixture.play(mixture.no_stakes(1), np.array([case.start]), bits[None], 0, readings, wealth)
        wealth[: case.start] = 1.0
        return Verdict(np.log(wealth), np.full(len(wealth), self.threshold))

    def screen(self, code: Code, history: History) -> UniversalScreen:
        return UniversalScreen(self, code, history)

    def screen_bytes(self) -> int:
        users = self.settings.users
        shortlist = min(users, round(lanes.LANES * users / math.exp(self.entry_level)))
        return lanes.BYTES_PER_USER * padded(users) + shortlist * 2 * 8 * (len(self._prior) + 3)

    def scores(self) -> list[Score]:
        return [Likelihood(self.bank.theta(model)) for model in self.bank.models]

    def forecast(self, pirates: int) -> Forecast:
        # Models that mix evenly and are about the right size all gain at nearly the same rate.
        near = [
            weight
            for model, weight in self._weights.items()
            if model.attack not in bank.VOTES and pirates / 1.5 <= model.size <= pirates * 1.5
        ]
        stake = epoch_share(0, self.settings.max_colluders) * AT_START * sum(near)
        score = Likelihood(self.bank.theta(bank.Model("interleaving", pirates)))
        return Forecast(score, Flat(self.threshold), math.log(stake), adapts=True)
