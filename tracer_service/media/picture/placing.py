"""Estimating a placement from one of the pirate's pictures and one original frame that looks like it."""

from collections.abc import Sequence
from contextlib import suppress

import cv2
import numpy as np

from tracer_service.media.picture import geometry
from tracer_service.media.picture.planes import Image, Planes, Size, resized
from tracer_service.media.picture.programme import working_size

_REFINING_STEPS = 5


def fitted(pirate: Planes, original: Image, guess: Image) -> tuple[Image, float]:
    """Improve a guess at the placement. Return it, and the share of the detail that it matches."""
    size = original.shape[1], original.shape[0]
    placement = _by_correlation(resized(pirate.y, working_size(pirate.size)), original, guess, size)
    if geometry.is_plausible(placement):
        placement, quality = geometry.refined(placement, [(pirate, original)], size, _REFINING_STEPS)
        if geometry.is_plausible(placement):
            return placement, quality
    return guess, 0.0


def fitted_to_all(pairs: Sequence[tuple[Planes, Image]], guess: Image) -> tuple[Image, float]:
    """Estimate a placement from each pair, choose the one that fits all pairs best, and refine it on all of them."""
    size = pairs[0][1].shape[1], pairs[0][1].shape[0]
    suggested = [_by_correlation(pirate.y, original, guess, size) for pirate, original in pairs]
    candidates = [geometry.refined(each, pairs, size, 1) for each in [guess, *filter(geometry.is_plausible, suggested)]]
    return geometry.refined(max(candidates, key=lambda each: each[1])[0], pairs, size, _REFINING_STEPS)


def _by_correlation(luma: Image, original: Image, placement: Image, size: Size) -> Image:
    """Refine a placement by correlation, from coarse to fine.

    It needs a fair first guess, but works in pictures that have few corners.
    """
    laid_over_size = size[0] // 2, size[1] // 2
    for divisor, motion in ((8, cv2.MOTION_AFFINE), (4, cv2.MOTION_HOMOGRAPHY)):
        small = size[0] // divisor, size[1] // divisor
        images = original, geometry.laid_over(luma, placement, laid_over_size)
        template, moved = (_edges(resized(image, small)) for image in images)
        rows = 2 if motion == cv2.MOTION_AFFINE else 3
        matrix, shown = np.eye(3, dtype=np.float32), geometry.visible(placement, small).astype(np.uint8)
        # OpenCV raises when the fit does not converge.
        with suppress(cv2.error):
            ending = cv2.TERM_CRITERIA_COUNT | cv2.TERM_CRITERIA_EPS, 25, 1e-3
            matrix[:rows] = cv2.findTransformECC(template, moved, matrix[:rows].copy(), motion, ending, shown, 3)[1]
            placement = placement @ geometry.to_unit(small) @ matrix @ np.linalg.inv(geometry.to_unit(small))
    return placement


def _edges(image: Image) -> Image:
    edges = image.astype(np.float32) - cv2.blur(image.astype(np.float32), (9, 9))
    # Compress the edges' strength, so that a logo or a ticker counts only in proportion to its area.
    return np.asarray(edges / (np.abs(edges) + 6))
