"""The summary that a feed's owner stores, so that other replicas can show the feed without holding its scores."""

import math

from tracer_service.service.store.feeds.status import Summary
from tracer_service.tracing.feed import numbering
from tracer_service.tracing.feed.record import CHAPTER
from tracer_service.tracing.feed.tracer import FeedTracer

LEADERS = 10
# Look-ups and charts cover this many recent steps. They go further back only to explain a catch or a high score.
_STEPS_SHOWN = 4 * CHAPTER


def summarise(tracer: FeedTracer) -> Summary:
    scheme, history, leaders = tracer.scheme, tracer.history, tracer.leaders(LEADERS)
    level = scheme.level(max(len(history), 1))
    return Summary(
        leaders,
        level if math.isfinite(level) else scheme.threshold,
        numbering.position(history.segments),
        tracer.signal,
        history.epoch,
        scheme.footprint(history).size,
        history.horizon,
        max(history.horizon, _shown_from(tracer, leaders)) if scheme.has_horizon else 0,
    )


def _shown_from(tracer: FeedTracer, leaders: list[tuple[int, float]]) -> int:
    history = tracer.history
    recent = len(history) - _STEPS_SHOWN
    if recent <= history.horizon or (leaders and leaders[0][1] > tracer.scheme.threshold / 2):
        return 0
    findings = (each for each in history.accused.values() if each and each.step > recent)
    return min([recent, *(each.step - (each.stretch or each.step) for each in findings)])
