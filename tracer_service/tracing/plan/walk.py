"""Estimating catch times under the attack that a scheme assumes, as random walks with the scores' drifts."""

import math
from functools import lru_cache

import numpy as np

from tracer_service.tracing.schemes import build_scheme
from tracer_service.tracing.schemes.base import Scheme
from tracer_service.tracing.settings import EventSettings
from tracer_service.tracing.theory import channels
from tracer_service.tracing.theory.scores import Drift, Score, drift

# To bound the cost, segments are grouped into strides, of which about this many reach the boundary.
_STRIDES = 150
_WALKERS = 3000
# Drifts are computed for these coalition sizes, and interpolated between them.
_SIZES = (*range(1, 11), 14, 20, 28, 40, 56, 80)


def expected_segments(scheme: Scheme, pirates: int) -> float | None:
    """The mean segments until the last of `pirates` is caught, under the attack that the scheme assumes.

    This is an estimate. Each score is a Gaussian random walk with the exact drift and deviation, which both change as
    pirates are caught. Returns None if the test usually ends or stalls before the last catch.
    """
    forecast = scheme.forecast(pirates)
    sizes = [*(size for size in _SIZES if size < pirates), pirates]
    drifts = [
        _drift((scheme.forecast(size) if forecast.adapts else forecast).score, scheme.settings, size) for size in sizes
    ]
    if not all(math.isfinite(each.mu1) for each in drifts):
        return None
    left = np.arange(pirates + 1).clip(1)
    # Drift times coalition size varies slowly, so it interpolates well.
    mean = np.interp(left, sizes, [each.mu1 * size for each, size in zip(drifts, sizes, strict=True)]) / left
    deviation = np.interp(left, sizes, [each.sigma1 for each in drifts])
    stride = _stride(scheme, pirates, drifts[-1])
    if stride is None:
        return None

    random = np.random.default_rng(0)
    scores = np.full((_WALKERS // pirates, pirates), forecast.head_start)
    free = np.ones(scores.shape, np.bool_)
    spent, step = np.zeros(len(scores)), 0
    while free.any() and step < (scheme.length or 20 * _STRIDES * stride):
        taken = min(stride, (scheme.length or 2**62) - step)
        step += taken
        active = free.sum(axis=1, keepdims=True)
        spent += taken * (active[:, 0] > 0)
        scores += taken * mean[active] + math.sqrt(taken) * deviation[active] * random.normal(size=scores.shape)
        # Siegmund's correction, for boundary crossings that happen within a stride and would be missed.
        allowance = 0.583 * deviation[active] * (math.sqrt(taken) - 1)
        free &= scores + allowance < forecast.boundary(np.array([step]))[0]
    return float(spent.mean()) if free.any(axis=1).mean() < 0.5 else None


@lru_cache(maxsize=256)
def _drift(score: Score, settings: EventSettings, left: int) -> Drift:
    scheme = build_scheme(settings)
    return drift(score, channels.resized(scheme.assumed, left), scheme.biases)


def _stride(scheme: Scheme, pirates: int, slowest: Drift) -> int | None:
    forecast = scheme.forecast(pirates)
    steps = np.unique(np.geomspace(1, scheme.length or 1e9, 400).round().astype(np.int64))
    crossed = forecast.head_start + slowest.mu1 * steps >= forecast.boundary(steps)
    return max(int(steps[crossed.argmax()]) // _STRIDES, 1) if crossed.any() else None
