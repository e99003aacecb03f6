"""Estimating catch times by simulation, for attacks that have no drift formula. Only the pirates' rows are scored."""

from dataclasses import replace
from random import Random

import numpy as np

from tracer_service.tracing.code.keyed import KEY_BYTES, KeyedCode, symbols_in
from tracer_service.tracing.feed.detection import Detection
from tracer_service.tracing.feed.tracer import FeedTracer
from tracer_service.tracing.plan.threat import Threat
from tracer_service.tracing.schemes import build_scheme
from tracer_service.tracing.schemes.base import Scheme
from tracer_service.tracing.theory import channels
from tracer_service.tracing.theory.restreams import Rota, read_shares, swapped_order

# Matches are repeated until they total this many segments. Large coalitions thus get few, but their times vary little.
_SEGMENTS_PER_SIZE = 10_000
_MOST_MATCHES = 30
_GIVE_UP = 50_000
_SIZES = (1, 2, 3, 5, 10, 20, 50)


def expected_segments(scheme: Scheme, threat: Threat) -> dict[int, float | None]:
    """For each coalition size, the mean segments until its last pirate is caught, or None if a match timed out."""
    most = scheme.settings.max_colluders
    sizes = [threat.pirates] if threat.pirates else [*(size for size in _SIZES if size < most), most]
    # Simulate without a delay, because the planner adds its cost afterwards.
    undelayed = build_scheme(replace(scheme.settings, delay_segments=0, mode="enforce"))
    times: dict[int, float | None] = dict.fromkeys(sizes)
    for size in sizes:
        matches: list[int] = []
        while sum(matches) < _SEGMENTS_PER_SIZE and len(matches) < _MOST_MATCHES:
            if (segments := _match(undelayed, threat, size, Random(len(matches)))) is None:
                return times
            matches.append(segments)
        times[size] = sum(matches) / len(matches)
    return times


def _match(scheme: Scheme, threat: Threat, pirates: int, random: Random) -> int | None:
    tracer = FeedTracer(scheme, KeyedCode(random.randbytes(KEY_BYTES), pirates, scheme.biases))
    free, rota, first = list(range(pirates)), Rota(threat.turn, threat.rotation), max(-threat.offset, 0)
    variants = scheme.settings.variants
    order = swapped_order(variants) if threat.swapped else [*range(variants)]
    for played in range(min(scheme.length or _GIVE_UP, _GIVE_UP)):
        column = tracer.code.column(first + played)
        held = symbols_in(column, np.array(free))
        segment = first + played + threat.offset
        if threat.attack == "averaging":
            shares = (np.bincount(held, minlength=variants) / len(held)).tolist()
            read = read_shares(shares, threat.mix_noise, threat.mix_scale, random)
            detection = Detection(segment, shares=[read[each] for each in order])
        elif threat.attack == "turns":
            detection = Detection(segment, order[held[free.index(rota.on_air(free, random))]])
        elif variants > 2:
            detection = Detection(segment, order[random.choice(held)])
        else:
            shown = random.random() < channels.resized(scheme.assumed, len(free))[held.sum()]
            detection = Detection(segment, order[int(shown)])
        for finding in tracer.detect(detection, None if threat.offset else column).findings:
            free.remove(finding.row)
        if not free:
            return played + 1
    return None
