"""Choosing a bias distribution and a score function from an event's options."""

import math
from dataclasses import dataclass

import numpy as np

from tracer_service.tracing.kernels.arrays import Floats
from tracer_service.tracing.settings import EventSettings, SettingsError
from tracer_service.tracing.theory import channels
from tracer_service.tracing.theory.biases import LEVELS, Arcsine, Biases, fixed
from tracer_service.tracing.theory.scores import Likelihood, Normalised, Score, drift, symmetric

OPTIONS = frozenset({"score", "theta", "normalise", "cutoff", "bias", "noise"})


@dataclass(frozen=True)
class Parts:
    biases: Biases
    score: Score
    assumed: Floats

    @property
    def is_likelihood(self) -> bool:
        return isinstance(self.score, Likelihood)

    @property
    def largest_jump(self) -> float:
        """The largest value of the symmetric score, given how the code rounds its biases."""
        ends = self.biases.quantile(np.array([0.0, 1.0]))
        rarest = max(math.floor(min(ends[0], 1 - ends[1]) * LEVELS), 1) / LEVELS
        return math.sqrt((1 - rarest) / rarest)


def choose(settings: EventSettings, default_score: str = "interleaving") -> Parts:
    name = settings.score or ("neyman-pearson" if settings.theta else default_score)
    assumed = _assumed_attack(settings, name)
    score: Score = symmetric if name == "symmetric" else Likelihood(assumed)
    parts = Parts(_biases(settings, name), score, assumed)
    return normalised(parts) if settings.normalise else parts


def normalised(parts: Parts) -> Parts:
    """Give innocent users, in every segment, the mean and deviation they have under interleaving."""
    interleaving = channels.named("interleaving", max(len(parts.assumed) - 1, 2))
    target = drift(Likelihood(interleaving), interleaving, parts.biases)
    return Parts(parts.biases, Normalised(parts.score, target.mu0, target.sigma0), parts.assumed)


def _assumed_attack(settings: EventSettings, score: str) -> Floats:
    pirates = settings.max_colluders
    if (score == "neyman-pearson") != (settings.theta is not None):
        raise SettingsError("theta and the score neyman-pearson go together: give both, or neither")
    if settings.theta is None:
        theta = channels.named("all-1" if score == "all-1" else "interleaving", pirates)
    elif len(settings.theta) != pirates + 1:
        raise SettingsError(f"theta needs max_colluders + 1 = {pirates + 1} entries, not {len(settings.theta)}")
    elif len(set(settings.theta)) == 1:
        raise SettingsError("a constant theta does not depend on the pirates' symbols, so it traces nobody")
    else:
        theta = np.array(settings.theta)
    return channels.with_errors(theta, settings.noise or 0.0)


def _biases(settings: EventSettings, score: str) -> Biases:
    if settings.bias is not None and settings.cutoff is not None:
        raise SettingsError("give a fixed bias or a cutoff, not both")
    if settings.bias is not None:
        return fixed(settings.bias)
    if settings.cutoff is not None:
        return Arcsine(settings.cutoff)
    if score == "all-1":
        return fixed(math.log(2) / settings.max_colluders)
    # Standardised scores grow like 1/√p, so without a cutoff one rare symbol could convict.
    standardised = score == "symmetric" or settings.normalise
    return Arcsine(1 / (30 * settings.max_colluders) if standardised else 0.0)
