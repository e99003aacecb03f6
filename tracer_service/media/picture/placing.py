"""Estimating a placement from one of the pirate's pictures and one original frame that looks like it."""

from collections.abc import Iterator, Sequence
from contextlib import suppress

import cv2
import numpy as np

from tracer_service.media.picture import geometry
from tracer_service.media.picture.planes import Image, Planes, Size, resized
from tracer_service.media.picture.programme import working_size

_FEATURES, _FEWEST_MATCHES = 600, 8
_REFINING_STEPS = 5
_MIRROR = np.diag([-1.0, 1.0, 1.0])


def placements(pirate: Planes, original: Image, guess: Image) -> Iterator[tuple[Image, float]]:
    """Yield candidate placements, each with the share of the detail that it matches.

    The cheapest method comes first.
    """
    size = original.shape[1], original.shape[0]
    for rough in _rough_placements(pirate, original, guess, size):
        if rough is not None and geometry.is_plausible(rough):
            placement, quality = geometry.refined(rough, [(pirate, original)], size, _REFINING_STEPS)
            if geometry.is_plausible(placement):
                yield placement, quality


def fitted_to_all(pairs: Sequence[tuple[Planes, Image]], guess: Image) -> tuple[Image, float]:
    """Estimate a placement from each pair, choose the one that fits all pairs best, and refine it on all of them."""
    size = pairs[0][1].shape[1], pairs[0][1].shape[0]
    suggested = [_by_correlation(pirate.y, original, guess, size) for pirate, original in pairs]
    candidates = [geometry.refined(each, pairs, size, 1) for each in [guess, *filter(geometry.is_plausible, suggested)]]
    return geometry.refined(max(candidates, key=lambda each: each[1])[0], pairs, size, _REFINING_STEPS)


def _rough_placements(pirate: Planes, original: Image, guess: Image, size: Size) -> Iterator[Image | None]:
    luma = resized(pirate.y, working_size(pirate.size))
    yield _by_correlation(luma, original, guess, size)
    features = _features(original)
    mirrored_first = np.linalg.det(guess) < 0
    for mirrored in (mirrored_first, not mirrored_first):
        found = _by_features(_features(cv2.flip(luma, 1) if mirrored else luma), features)
        yield _MIRROR @ found if mirrored and found is not None else found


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


def _features(luma: Image) -> tuple[Image, Image | None]:
    """Return SIFT's key points, in coordinates from -1 to 1, and their descriptors."""
    points, descriptors = cv2.SIFT.create(_FEATURES, contrastThreshold=0.015).detectAndCompute(luma, None)
    pixels = np.array([[*point.pt, 1] for point in points]).reshape(-1, 3)
    return (pixels @ geometry.to_unit((luma.shape[1], luma.shape[0])).T)[:, :2], descriptors


def _by_features(pirate: tuple[Image, Image | None], original: tuple[Image, Image | None]) -> Image | None:
    if pirate[1] is None or original[1] is None or min(len(pirate[0]), len(original[0])) < _FEWEST_MATCHES:
        return None
    nearest = cv2.BFMatcher().knnMatch(original[1], pirate[1], k=2)
    matches = [best for best, second in nearest if best.distance < 0.8 * second.distance]
    if len(matches) < _FEWEST_MATCHES:
        return None
    here, there = original[0][[each.queryIdx for each in matches]], pirate[0][[each.trainIdx for each in matches]]
    placement, agreeing = cv2.findHomography(here, there, cv2.RANSAC, 0.012)
    return placement if placement is not None and agreeing.sum() >= _FEWEST_MATCHES else None
