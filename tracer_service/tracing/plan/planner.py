"""What to expect of an event before it starts: thresholds, drifts, time to catch, and memory."""

import math
from typing import Any

from tracer_service.tracing.code.keyed import padded
from tracer_service.tracing.plan import simulation, walk
from tracer_service.tracing.plan.threat import Threat
from tracer_service.tracing.schemes import build_scheme
from tracer_service.tracing.settings import EventSettings
from tracer_service.tracing.theory.scores import drift


def plan(settings: EventSettings, threat: Threat | None = None) -> dict[str, Any]:
    """The plan as JSON values. Infinite or unreachable figures are None."""
    scheme, against = build_scheme(settings), threat or Threat()
    tuned = drift(scheme.forecast(settings.max_colluders).score, scheme.assumed, scheme.biases)
    figures = scheme.figures() | {"mu0": tuned.mu0, "mu1": tuned.mu1}
    if against.assumed:
        sizes = [against.pirates] if against.pirates else range(1, settings.max_colluders + 1)
        times = {size: walk.expected_segments(scheme, size) for size in sizes}
    else:
        times = simulation.expected_segments(scheme, against)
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
            "bytes_per_column": padded(settings.users) // 8,
        },
    }


def _catch(settings: EventSettings, pirates: int, scored: float | None) -> dict[str, Any]:
    delay = (pirates - 1) * settings.delay_segments
    segments = None if scored is None else round(scored) + delay
    minutes = None if segments is None else round(segments * settings.segment_seconds / 60, 1)
    return {"pirates": pirates, "segments": segments, "minutes": minutes, "delay_segments": delay}
