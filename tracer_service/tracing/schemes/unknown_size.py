"""Two schemes that do not need to know the number of pirates."""

import math

from tracer_service.tracing.schemes import parts
from tracer_service.tracing.schemes.additive import Additive, Lane
from tracer_service.tracing.schemes.base import PROVEN, Guarantee
from tracer_service.tracing.settings import EventSettings
from tracer_service.tracing.theory import channels
from tracer_service.tracing.theory.boundaries import Curved, Flat
from tracer_service.tracing.theory.scores import Likelihood


def multi_score(settings: EventSettings) -> Additive:
    """An interleaving score for every size c, each with the share 6/(π²c²) of epsilon."""
    lanes = tuple(
        Lane(
            Likelihood(channels.with_errors(channels.named("interleaving", size), settings.noise or 0.0)),
            math.log(6 / (math.pi * size) ** 2),
        )
        for size in range(1, settings.max_colluders + 1)
    )
    chosen = parts.choose(settings)
    return Additive(settings, chosen.biases, lanes, Flat(-math.log(settings.risk)), PROVEN, chosen.assumed)


def curved(settings: EventSettings) -> Additive:
    """One standardised score against a boundary that grows like √i."""
    chosen = parts.choose(settings, "symmetric")
    boundary = Curved(settings.risk, chosen.largest_jump)
    guarantee = Guarantee("proven", PROVEN.note)
    return Additive(settings, chosen.biases, (Lane(chosen.score),), boundary, guarantee, chosen.assumed)
