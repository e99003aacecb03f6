"""Estimating where the programme lies in a pirate's picture, and updating that estimate with each frame.

A *placement* is a homography from the programme to the pirate's picture, each taken to span -1 to 1 both ways. So it
holds for any resolution of either, and covers scaling, cropping, mirroring, a frame and a camera's perspective. A
*bend* is what a homography cannot express, such as a lens's distortion: a shift of each block, before the placement.
"""

from collections.abc import Sequence
from copy import copy
from functools import cache

import cv2
import numpy as np

from tracer_service.media.picture import comparison
from tracer_service.media.picture.comparison import COARSE_PIXELS, Fit
from tracer_service.media.picture.planes import Image, Planes, Size
from tracer_service.media.picture.programme import BLOCK

# The share of their weight that earlier frames keep at each new frame, in the estimates of the position and of
# overlays.
_POSITION_MEMORY, _OVERLAY_MEMORY = 0.8, 0.9
# A block whose detail correlates with the programme's by less than this is assumed to be under a logo or a ticker.
_LEAST_CORRELATION = 0.5
# Detail with a variance under this is too faint to tell whether a block matches.
_FAINT = 1.5
# A bend of less than this many pixels, as a root mean square, is noise.
_LEAST_BEND = 0.25


def to_unit(size: Size) -> Image:
    """Return the matrix that maps pixel coordinates to the range -1 to 1."""
    return np.array([[2 / size[0], 0, 1 / size[0] - 1], [0, 2 / size[1], 1 / size[1] - 1], [0, 0, 1]])


def laid_over(image: Image, placement: Image, size: Size, bend: Image | None = None) -> Image:
    """Warp one plane of the pirate's picture so that it lines up with a programme of this size."""
    matrix = np.linalg.inv(to_unit((image.shape[1], image.shape[0]))) @ placement
    if bend is not None:
        places = cv2.perspectiveTransform(cv2.resize(bend, size) + _pixels(size), matrix)
        return cv2.remap(image, places, None, cv2.INTER_LINEAR, borderMode=cv2.BORDER_REPLICATE)
    matrix = matrix @ to_unit(size)
    flags = cv2.INTER_LINEAR | cv2.WARP_INVERSE_MAP
    return cv2.warpPerspective(image, matrix, size, flags=flags, borderMode=cv2.BORDER_REPLICATE)


def visible(placement: Image, grid: Size) -> Image:
    """Return a mask with 1 for each cell of the programme that is wholly inside the pirate's picture."""
    projected = _corners(grid) @ placement.T
    inside = (np.abs(projected[..., :2]) <= 1.01 * projected[..., 2:]).all(axis=-1)
    return np.asarray(inside[1:, 1:] & inside[:-1, 1:] & inside[1:, :-1] & inside[:-1, :-1], np.float32)


def is_plausible(placement: Image) -> bool:
    """Whether a good part of the programme is in view, at a size that can be read."""
    corners = np.array([[-1, -1, 1], [1, -1, 1], [1, 1, 1], [-1, 1, 1]]) @ placement.T
    if not np.isfinite(corners).all() or corners[:, 2].min() < 0.4 * corners[:, 2].max():
        return False
    area = cv2.contourArea((corners[:, :2] / corners[:, 2:]).astype(np.float32)) / 4
    return bool(area > 0.06 and visible(placement, (16, 16)).mean() > 0.15)


class Geometry:
    """A placement that is refined with every frame, and a mask of the blocks that no overlay covers."""

    def __init__(self, placement: Image, size: Size, bend: Image | None = None) -> None:
        self.placement, self.bend, self._size = placement / placement[2, 2], bend, size
        self._grid = size[0] // BLOCK, size[1] // BLOCK
        self._information = np.zeros((8, 8))
        self._agreement = np.zeros((3, self._grid[1], self._grid[0]), np.float32)
        self.usable = self.shown = visible(self.placement, self._grid)

    def moved(self, move: Image, bend: Image | None) -> "Geometry":
        """Return the geometry after a homography of the programme, and with a new bend."""
        moved, placement = copy(self), self.placement @ move
        is_bent = bend is not None and np.sqrt(np.mean((bend * self._size) ** 2) / 2) > _LEAST_BEND
        moved.placement, moved.bend = placement / placement[2, 2], bend if is_bent else None
        moved._update_masks()
        return moved

    def luma(self, pirate: Planes) -> Image:
        return laid_over(pirate.y, self.placement, self._size, self.bend)

    def planes(self, pirate: Planes, luma: Image) -> Planes:
        """Add the colour to the result of `luma`."""
        half = self._size[0] // 2, self._size[1] // 2
        return Planes(luma, *(laid_over(plane, self.placement, half, self.bend) for plane in pirate[1:]))

    def learn(self, fits: Sequence[Fit], memory: float = _POSITION_MEMORY) -> None:
        """Improve the placement by one Gauss-Newton step, from coarse fits made with the current placement."""
        # In coarse pixels.
        across, down = (flow * side / 4 for flow, side in zip(flows(self._grid), self._size, strict=True))
        information, pull = np.zeros((8, 8)), np.zeros(8)
        for fit in fits:
            weights = matching(fit, self.usable) / fit.noise
            contrast = float((weights * fit.shared).sum() / ((weights * fit.original).sum() + 1e-6))
            xx, xy, yy, x, y = (weights * fit.shift).reshape(5, -1, 1)
            information += contrast**2 * (across.T @ (xx * across + xy * down) + down.T @ (xy * across + yy * down))
            pull += contrast * (x * across + y * down).sum(axis=0)
            self._agreement = _OVERLAY_MEMORY * self._agreement + np.stack([fit.shared, fit.original, fit.pirate])
        self._information = memory * self._information + information
        # Damp the step, so that parameters which a picture with little detail does not constrain stay where they are.
        step = np.linalg.solve(self._information + np.eye(8) * (1e-4 * self._information.trace() + 1e3), pull)
        moved = self.placement @ np.linalg.inv(np.eye(3) + np.append(step, 0).reshape(3, 3))
        self.placement = moved / moved[2, 2]
        self._update_masks()

    def _update_masks(self) -> None:
        self.shown = visible(self.placement, self._grid)
        self.usable = self.shown * _correlates(*self._agreement * (1 - _OVERLAY_MEMORY))


def matching(fit: Fit, usable: Image) -> Image:
    """Return a mask with 1 for each usable block that also matches the original in this frame."""
    return np.asarray(usable * _correlates(fit.shared, fit.original, fit.pirate), np.float32)


def refined(placement: Image, pairs: Sequence[tuple[Planes, Image]], size: Size, steps: int) -> tuple[Image, float]:
    """Refine a placement on pairs of a pirate's picture and the original's luma.

    Return it, and the share of the detail that it matches.
    """
    for _ in range(steps):
        geometry = Geometry(placement, size)
        fits = [comparison.coarse_fit(geometry.luma(pirate), original) for pirate, original in pairs]
        detailed = [geometry.usable * np.minimum(fit.original / (_FAINT * 4 * COARSE_PIXELS), 1) for fit in fits]
        explained = [np.maximum(fit.shared, 0) ** 2 / (fit.original * fit.pirate + 1) for fit in fits]
        quality = float((np.stack(detailed) * explained).sum() / (np.sum(detailed) + 1))
        geometry.learn(fits)
        placement = geometry.placement
    return placement, quality


def _correlates(shared: Image, original: Image, pirate: Image) -> Image:
    faint = _FAINT * COARSE_PIXELS
    return np.asarray(shared + faint > _LEAST_CORRELATION * np.sqrt((original + faint) * (pirate + faint)))


@cache
def _corners(grid: Size) -> Image:
    x, y = np.meshgrid(np.linspace(-1, 1, grid[0] + 1), np.linspace(-1, 1, grid[1] + 1))
    return np.stack([x, y, np.ones_like(x)], axis=-1)


@cache
def _pixels(size: Size) -> Image:
    x, y = ((2 * np.arange(side, dtype=np.float32) + 1) / side - 1 for side in size)
    return np.stack(np.meshgrid(x, y), axis=-1)


@cache
def flows(grid: Size) -> tuple[Image, Image]:
    """Return how far each of a homography's eight parameters moves each block, across and down."""
    corners = _corners(grid)
    x, y, one = ((corners[1:, 1:] + corners[:-1, :-1]) / 2).reshape(-1, 3).T
    zero = 0 * one
    across = np.stack([x, y, one, zero, zero, zero, -x * x, -x * y], axis=1)
    down = np.stack([zero, zero, zero, x, y, one, -x * y, -y * y], axis=1)
    return across, down
