"""The terms of one event's betting game, which the exact verdict and the screen both play by."""

import math
from functools import cached_property

import numpy as np

from tracer_service.tracing.history import Basis, History
from tracer_service.tracing.kernels.arrays import Floats
from tracer_service.tracing.schemes.universal.bank import Bank, screening_models, weighted_models
from tracer_service.tracing.schemes.universal.mixture import Mixture, epoch_share
from tracer_service.tracing.settings import EventSettings
from tracer_service.tracing.theory import channels
from tracer_service.tracing.theory.biases import gauss_legendre


class Game:
    def __init__(self, settings: EventSettings) -> None:
        self._max_colluders = settings.max_colluders
        self.threshold = -math.log(settings.risk)
        # With fewer biases than pirates, some attack would leak nothing at all.
        self.biases = gauss_legendre(max(10, settings.max_colluders))
        self.weights = weighted_models(settings.max_colluders)
        self.bank = Bank(list(self.weights), self.biases)
        self.screening = Bank(screening_models(settings.max_colluders), self.biases)
        # Each lane shortlists about one innocent user in e^entry_level.
        self.entry_level = math.log(min(settings.users / 100, 20_000))

    @cached_property
    def lane_drifts(self) -> Floats:
        thetas = map(self.screening.theta, self.screening.models)
        return np.array([channels.information(theta, self.biases) for theta in thetas])

    def mixture(self, epoch: int, since: int) -> Mixture:
        prior, share = np.array(list(self.weights.values())), epoch_share(epoch, self._max_colluders)
        return Mixture(self.bank, prior, share, since if epoch else None)

    def basis(self, history: History) -> Basis:
        if not history.findings:
            return Basis()
        recent = list(history.caught.items())[-2 * self._max_colluders :]
        return Basis(tuple(recent), len(history.findings), history.findings[-1].step)
