"""Wald's sequential probability ratio test: one-sided, two-sided and truncated."""

import math
from dataclasses import replace

from tracer_service.tracing.schemes import parts
from tracer_service.tracing.schemes.additive import Additive, Lane
from tracer_service.tracing.schemes.base import PROVEN, unproven
from tracer_service.tracing.schemes.tardos import provable_parameters
from tracer_service.tracing.settings import EventSettings
from tracer_service.tracing.theory.boundaries import Deadline, Flat
from tracer_service.tracing.theory.scores import symmetric


def one_sided(settings: EventSettings, default_score: str = "interleaving") -> Additive:
    """Accuse at η1 = ln(n · max_feeds / ε), and acquit nobody."""
    chosen = parts.choose(settings, default_score)
    if chosen.score is symmetric:
        # η1 is in nats, so the score has to be brought to that scale.
        chosen = parts.normalised(chosen)
    guarantee = PROVEN if chosen.is_likelihood else unproven("Wald's boundary needs a likelihood score")
    boundary = Flat(-math.log(settings.risk))
    return Additive(settings, chosen.biases, (Lane(chosen.score),), boundary, guarantee, chosen.assumed)


def group_testing(settings: EventSettings) -> Additive:
    """The one-sided test with all-1 scores and the fixed bias ln(2)/c."""
    return one_sided(settings, "all-1")


def two_sided(settings: EventSettings) -> Additive:
    """Like `one_sided`, but a user whose score falls to η0 is acquitted permanently."""
    scheme = one_sided(settings)
    miss = settings.miss_risk / settings.max_colluders
    if settings.lower_boundary != "aggressive":
        return replace(scheme, lower=math.log(miss))
    return replace(
        scheme,
        lower=math.log(miss / (1 - settings.risk)),
        boundary=Flat(math.log((1 - miss) / settings.risk)),
        guarantee=unproven("the aggressive thresholds ignore overshoot"),
    )


def truncated(settings: EventSettings) -> Additive:
    """Decide on everyone after `length` segments, by default as many as Tardos would need."""
    scheme = two_sided(settings) if settings.lower_boundary else one_sided(settings)
    length = settings.length or provable_parameters(settings, parts.choose(settings), sequential=True)[0]
    end = scheme.threshold if settings.threshold is None else settings.threshold
    if end < scheme.threshold:
        scheme = replace(scheme, guarantee=unproven("the final threshold is below η1"))
    return replace(scheme, length=length, boundary=Deadline(length, end, scheme.threshold))
