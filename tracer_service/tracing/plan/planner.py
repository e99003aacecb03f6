"""What to expect of an event before it starts: thresholds, drifts, time to catch, and memory."""

import math
from dataclasses import replace
from typing import Any

from tracer_service.tracing.code.keyed import padded, planes_for
from tracer_service.tracing.plan import simulation, walk
from tracer_service.tracing.plan.threat import Threat
from tracer_service.tracing.schemes import build_scheme
from tracer_service.tracing.settings import MAX_VARIANTS, EventSettings
from tracer_service.tracing.theory.scores import drift

# The cores that x264 `veryfast` needs for one variant in 720p and 360p at 25 frames a second, as benchmarked.
_CORES_A_VARIANT = 0.95
# The bits for the same quality, by the segments' length, against 2-second segments. Each one starts with a key frame.
_BITS = {0.5: 1.31, 1.0: 1.08, 2.0: 1.0}


def plan(settings: EventSettings, threat: Threat | None = None) -> dict[str, Any]:
    """The plan as JSON values. Infinite or unreachable figures are None."""
    scheme, against = build_scheme(settings), threat or Threat()
    tuned = drift(scheme.forecast(settings.max_colluders).score, scheme.assumed, scheme.biases)
    figures = scheme.figures() | {"mu0": tuned.mu0, "mu1": tuned.mu1}
    times = _expected_segments(settings, against)
    return {
        **settings.as_dict(),
        "revision": settings.revision_in_force,
        **{name: value if math.isfinite(value) else None for name, value in figures.items()},
        "bound": scheme.guarantee.bound,
        "bound_note": scheme.guarantee.note,
        "catch": [_catch(settings, pirates, scored) for pirates, scored in times.items()],
        "memory": {
            "bytes_per_feed": scheme.screen_bytes(),
            "bytes_all_feeds": scheme.screen_bytes() * settings.max_feeds,
            "bytes_per_column": padded(settings.users) // 8 * planes_for(settings.variants),
        },
    }


def choices(settings: EventSettings, threat: Threat) -> list[dict[str, Any]]:
    """The time to catch the largest coalition, and the costs, for each number of variants and length of segment."""
    pirates, found = threat.pirates or settings.max_colluders, []
    can_have_more = settings.scheme == "universal" and settings.revision_in_force > 1
    # Trial matches take seconds each, so they are played for fewer choices.
    counts = range(2, MAX_VARIANTS + 1) if threat.assumed else sorted({2, 4, 8, settings.variants})
    for variants in counts if can_have_more else [2]:
        scored = _expected_segments(replace(settings, variants=variants), replace(threat, pirates=pirates))[pirates]
        for seconds, bits in _BITS.items():
            # The pirates' delay stays the same in seconds.
            delay = round(settings.delay_segments * settings.segment_seconds / seconds)
            catch = _catch(replace(settings, segment_seconds=seconds, delay_segments=delay), pirates, scored)
            costs = {"encoder_cores": round(variants * _CORES_A_VARIANT, 1), "bits": bits}
            found.append({"variants": variants, "segment_seconds": seconds, **catch, **costs})
    return found


def _expected_segments(settings: EventSettings, threat: Threat) -> dict[int, float | None]:
    scheme = build_scheme(settings)
    if not threat.assumed:
        return simulation.expected_segments(scheme, threat)
    sizes = [threat.pirates] if threat.pirates else range(1, settings.max_colluders + 1)
    return {size: walk.expected_segments(scheme, size) for size in sizes}


def _catch(settings: EventSettings, pirates: int, scored: float | None) -> dict[str, Any]:
    delay = (pirates - 1) * settings.delay_segments
    segments = None if scored is None else round(scored) + delay
    minutes = None if segments is None else round(segments * settings.segment_seconds / 60, 1)
    return {"pirates": pirates, "segments": segments, "minutes": minutes, "delay_segments": delay}
