"""Tardos' scheme: a test of fixed length, decided at its end or along a sloped boundary."""

import math

import numpy as np
import scipy

from tracer_service.tracing.schemes import parts
from tracer_service.tracing.schemes.additive import Additive, Lane
from tracer_service.tracing.schemes.base import PROVEN, Guarantee, unproven
from tracer_service.tracing.schemes.parts import Parts
from tracer_service.tracing.settings import MAX_SEGMENT, EventSettings, SettingsError
from tracer_service.tracing.theory import channels
from tracer_service.tracing.theory.boundaries import Boundary, Deadline, Sloped, freedman
from tracer_service.tracing.theory.scores import Hard, Normalised, drift, score_table, symmetric

ASSUMED_ATTACK_ONLY = Guarantee(
    "conditional",
    "The false-accusation bound is proven only while the pirate symbols follow the assumed attack; "
    "there is no proven bound against other attacks or a faulty detector.",
)


def sequential(settings: EventSettings) -> Additive:
    return _tardos(settings, sequential=True)


def non_adaptive(settings: EventSettings) -> Additive:
    return _tardos(settings, sequential=False)


def _tardos(settings: EventSettings, sequential: bool) -> Additive:
    chosen = parts.choose(settings)
    guarantee = ASSUMED_ATTACK_ONLY if chosen.is_likelihood else Guarantee("proven", PROVEN.note)
    length, end = settings.length, settings.threshold
    if length is not None or end is not None:
        guarantee = unproven("the length or the threshold was given by hand")
    if length is None or end is None:
        provable = provable_parameters(settings, chosen, sequential)
        length, end = length or provable[0], end or provable[1]
    slope = drift(chosen.score, chosen.assumed, chosen.biases).mu0
    # With μ0 = -∞, as in group testing, the sloped boundary is vertical, which is a deadline.
    vertical = not sequential or math.isinf(slope)
    boundary: Boundary = Deadline(length, end) if vertical else Sloped(length, end, slope)
    # Ignore confidences. Low ones would slow the fall of innocent scores, while the boundary would fall as before.
    lanes = (Lane(Hard(chosen.score)),)
    return Additive(settings, chosen.biases, lanes, boundary, guarantee, chosen.assumed, length)


def provable_parameters(settings: EventSettings, chosen: Parts, sequential: bool) -> tuple[int, float]:
    """The length ℓ and the threshold at ℓ. The sequential scheme halves both error bounds first."""
    share = 2 if sequential else 1
    derive = _likelihood_parameters if chosen.is_likelihood else _standardised_parameters
    length, threshold = derive(chosen, math.log(share / settings.risk), math.log(share / settings.miss_risk))
    if not 0 < length <= MAX_SEGMENT:
        raise SettingsError("no provable length exists for this score and these biases; give length by hand")
    return math.ceil(length), threshold


def _likelihood_parameters(chosen: Parts, accuse: float, miss: float) -> tuple[float, float]:
    """Laarhoven's Chernoff bounds, from `accuse` = ln(n/ε1) and `miss` = ln(1/ε2)."""
    gamma = miss / accuse
    if gamma >= 1:
        raise SettingsError("epsilon2 must be above epsilon / (users * max_feeds)")
    root = math.sqrt(gamma)
    biases, weights = chosen.biases.quadrature()
    innocent, guilty = channels.joint(chosen.assumed, biases)
    moment = float(weights @ (guilty ** (1 - root) * innocent**root).sum(axis=(1, 2)))
    rate = -math.log(moment)
    return root * (1 + root - gamma) * accuse / rate if rate > 0 else math.inf, (1 - gamma) * accuse


def _standardised_parameters(chosen: Parts, accuse: float, miss: float) -> tuple[float, float]:
    """Freedman's inequality, which assumes no attack, applied to an innocent user and to the whole coalition."""
    pirates, jump = len(chosen.assumed) - 1, chosen.largest_jump
    scale = chosen.score if isinstance(chosen.score, Normalised) else Normalised(symmetric, 0.0, 1.0)
    gain = _least_coalition_gain(chosen, Normalised(scale.score, 0.0, 1.0))

    def surplus(length: float) -> float:
        shortfall = freedman(pirates * length, pirates * jump + gain, miss)
        return float(length * gain - shortfall - pirates * freedman(length, jump, accuse))

    if surplus(MAX_SEGMENT) <= 0:
        return math.inf, 0.0
    length = math.ceil(scipy.optimize.brentq(surplus, 0, MAX_SEGMENT))
    return length, length * scale.mean + scale.deviation * float(freedman(length, jump, accuse))


def _least_coalition_gain(chosen: Parts, score: Normalised) -> float:
    """The coalition's total score per segment if it always shows the symbol that raises that total least."""
    pirates = len(chosen.assumed) - 1
    biases, weights = chosen.biases.quadrature()
    ones = np.arange(pirates + 1)
    summed = score_table(score, biases) @ np.stack([pirates - ones, ones])
    chances = np.array([channels.binomial(pirates, bias) for bias in biases])
    by_choice = np.einsum("p,pz,pyz->yz", weights, chances, summed)
    return float(by_choice[0, 0] + by_choice[:, 1:-1].min(axis=0).sum() + by_choice[1, -1])
