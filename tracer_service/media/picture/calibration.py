"""Turning measurements into detections.

A channel's *gain* is the usual size of the mark in this pirate's copy, and is learnt from recent segments.
"""

import math
from collections import deque

import numpy as np

from tracer_service.media.picture.measurement import Measurement
from tracer_service.media.picture.planes import Image
from tracer_service.tracing.feed.detection import Detection

_REMEMBERED_SEGMENTS = 100
# The sizes that a segment's mark may have in the copy, as multiples of the gain.
_SIZE_STEP = 0.2
_SIZES = np.exp(np.arange(-3, 1.7, _SIZE_STEP))
# The prior over those sizes: most are within a factor of two of the gain. It has the weight of _ASSUMED_SEGMENTS
# segments.
_ASSUMED_SHARES, _ASSUMED_SEGMENTS = np.exp(-(np.log(_SIZES) ** 2) / (2 * 0.7**2)), 4
_ASSUMED_SHARES /= _ASSUMED_SHARES.sum()
# The probability density of outliers, which fit no size. They occur when frames were matched wrongly.
_OUTLIER_DENSITY = 2e-4
# A segment is erased if the mark is expected to be weaker than this many standard deviations of its noise.
_WEAKEST = 0.7
# A confidence of 1 is reserved for segments that are recognised exactly, by their fingerprints.
_MOST_CONFIDENCE = 0.9999


class Calibration:
    def __init__(self) -> None:
        self._recent: deque[Measurement] = deque(maxlen=_REMEMBERED_SEGMENTS)

    def detections(self, measurements: list[Measurement]) -> list[Detection]:
        """Update the calibration with these measurements, and return a detection for each."""
        self._recent.extend(measurements)
        values = np.stack([each.values for each in self._recent])
        covariances = np.stack([each.covariance for each in self._recent])
        gains = _gains(values, covariances.diagonal(axis1=1, axis2=2))
        if not gains.any():
            return [Detection(each.segment) for each in measurements]
        readings, variances = _combined(values, covariances, gains)
        shares = _shares_of_sizes(readings, variances)
        found = []
        for each in measurements:
            reading, variance = _combined(each.values, each.covariance, gains)
            found.append(_detection(each.segment, reading, variance, shares))
        return found


def _gains(values: Image, variances: Image) -> Image:
    """Estimate each channel's gain.

    It uses squared values, which do not depend on the symbol, minus the noise's variance. A copy of one of q variants
    gives that variant the value 1, and each other one −1 / (q − 1), so the squares have the mean 1 / (q − 1).
    """
    squares = (values**2).mean(axis=1)
    weights = 1 / (variances + np.median(squares, axis=0)) ** 2
    mean = np.maximum(np.average(squares - variances, axis=0, weights=weights), 0)
    return np.asarray(np.sqrt(mean * (values.shape[1] - 1)))


def _combined(values: Image, covariances: Image, gains: Image) -> tuple[Image, Image]:
    """Combine the channels into a reading for each variant, near 1 for the true one. Also return their variance."""
    weights = gains / covariances.diagonal(axis1=-2, axis2=-1)
    weights /= (weights * gains).sum(axis=-1, keepdims=True)
    return (weights[..., None, :] * values).sum(axis=-1), np.einsum("...i,...ij,...j", weights, covariances, weights)


def _likelihoods(readings: Image, variances: Image) -> Image:
    """Return the likelihood of a segment's readings, up to a factor, if the copy is each variant at each of _SIZES."""
    spread = variances[..., None, None] + (_SIZE_STEP * _SIZES) ** 2
    densities = np.exp(-((readings[..., None] - _SIZES) ** 2) / (2 * spread)) / np.sqrt(2 * math.pi * spread)
    # Each variant leaves the rest of the readings to be explained as noise, which is harder the larger they are.
    explained = readings**2 / (2 * variances[..., None])
    return np.asarray(
        (densities + _OUTLIER_DENSITY) * np.exp(explained - explained.max(axis=-1, keepdims=True))[..., None]
    )


def _shares_of_sizes(readings: Image, variances: Image) -> Image:
    """Estimate how often the mark has each of _SIZES, by expectation-maximisation. Its size varies between scenes."""
    either = _likelihoods(readings, variances).sum(axis=1)
    shares = _ASSUMED_SHARES
    for _ in range(3):
        counts = (shares * either / (either @ shares)[:, None]).sum(axis=0)
        shares = (counts + _ASSUMED_SEGMENTS * _ASSUMED_SHARES) / (len(readings) + _ASSUMED_SEGMENTS)
    return np.asarray(shares)


def _detection(segment: int, reading: Image, variance: Image, shares: Image) -> Detection:
    # Erase by the expected signal and not by the reading, because a true average of all variants reads near 0.
    if shares @ _SIZES < _WEAKEST * math.sqrt(variance):
        return Detection(segment)
    likelihoods, symbol, others = (
        _likelihoods(reading, np.asarray(variance)) @ shares,
        int(reading.argmax()),
        len(reading) - 1,
    )
    # The odds are against one other variant, as the service takes them.
    confidence = likelihoods[symbol] / (likelihoods[symbol] + np.delete(likelihoods, symbol).mean())
    blend = ((1 + others * reading) / len(reading)).clip(0, 1).round(4).tolist()
    return Detection(segment, symbol, min(max(round(float(confidence), 4), 0.5), _MOST_CONFIDENCE), shares=blend)
