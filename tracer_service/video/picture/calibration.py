"""Turning measurements into detections, with a gain and a spread that are learnt from the feed itself."""

import math
from collections import deque

import numpy as np

from tracer_service.tracing.feed.detection import Detection
from tracer_service.video.picture.measurement import Measurement
from tracer_service.video.picture.planes import Image

_REMEMBERED_SEGMENTS = 100
# The gain differs from scene to scene. Until the feed shows by how much, it is taken to vary by this share.
_ASSUMED_SPREAD, _ASSUMED_SEGMENTS = 0.4, 4
# A segment is erased if the mark is expected to be weaker than this many standard deviations of its noise.
_WEAKEST = 0.7
# The model of the noise is not to be trusted any further.
_MOST_CONFIDENCE = 0.9999


class Calibration:
    def __init__(self) -> None:
        self._recent: deque[Measurement] = deque(maxlen=_REMEMBERED_SEGMENTS)

    def detections(self, measurements: list[Measurement]) -> list[Detection]:
        """Learn from these, and then read them."""
        self._recent.extend(measurements)
        values = np.stack([each.values for each in self._recent])
        covariances = np.stack([each.covariance for each in self._recent])
        gains = _gains(values, covariances.diagonal(axis1=1, axis2=2))
        if not gains.any():
            return [Detection(each.segment) for each in measurements]
        readings, variances = _combined(values, covariances, gains)
        weights = 1 / (variances + _ASSUMED_SPREAD**2)
        gain = np.average(np.abs(readings), weights=weights)
        excess = np.average((np.abs(readings) - gain) ** 2 - variances, weights=weights)
        spread = (len(readings) * max(excess, 0) + _ASSUMED_SEGMENTS * _ASSUMED_SPREAD**2) / (
            len(readings) + _ASSUMED_SEGMENTS
        )
        found = []
        for each in measurements:
            reading, variance = _combined(each.values, each.covariance, gains)
            found.append(_detection(each.segment, float(reading), float(variance), min(float(gain), 1), spread))
        return found


def _gains(values: Image, variances: Image) -> Image:
    """Each channel's usual size. Squares need no knowledge of the symbols, and the noise can be taken off them."""
    weights = 1 / (variances + np.median(values**2, axis=0)) ** 2
    return np.asarray(np.sqrt(np.maximum(np.average(values**2 - variances, axis=0, weights=weights), 0)))


def _combined(values: Image, covariances: Image, gains: Image) -> tuple[Image, Image]:
    """One reading from all the channels, near 1 for B and -1 for A, and its variance."""
    weights = gains / covariances.diagonal(axis1=-2, axis2=-1)
    weights /= (weights * gains).sum(axis=-1, keepdims=True)
    return (weights * values).sum(axis=-1), np.einsum("...i,...ij,...j", weights, covariances, weights)


def _detection(segment: int, reading: float, variance: float, gain: float, spread: float) -> Detection:
    # Judged by the expected signal: erasing by the reading itself would drop the even mixes of averaging pirates.
    if gain < _WEAKEST * math.sqrt(variance):
        return Detection(segment)
    log_ratio = 2 * gain * reading / (variance + spread)
    confidence = min(1 / (1 + math.exp(-abs(log_ratio))), _MOST_CONFIDENCE)
    mix = min(max((1 + reading) / 2, 0), 1)
    return Detection(segment, int(reading > 0), round(confidence, 4), round(mix, 4))
