"""Finding which of the programme's key frames look like a pirate's pictures, from tiny copies of both."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache
from itertools import product

import cv2
import numpy as np

from tracer_service.media.picture import geometry
from tracer_service.media.picture.planes import Image, Size, resized
from tracer_service.media.picture.programme import SEARCH_SIZE, PiratePicture, Programme, Segment

# A rectangle in a picture that spans -1 to 1: its centre, half width and half height. A negative width mirrors it.
Window = tuple[float, float, float, float]
_OUTLINE_SIZE = 16, 9
# Key frames are compared this many at a time, so that memory does not grow with the programme's length.
_BATCH = 256
# A row or a column that changes by less than this on average counts as still.
_STILL_LEVELS = 1.0


def _windows(sizes: Sequence[tuple[float, float]], places: Sequence[tuple[int, int]]) -> list[Window]:
    return sorted({(x * (1 - width), y * (1 - height), width, height) for width, height in sizes for x, y in places})


# _CROPS are the parts of the programme that a pirate may have kept. _PLACES are where in their own picture they may
# have put it, for example inside a border or on a filmed screen.
_CROPS = _windows([(0.85, 0.85)], [(-1, -1), (-1, 1), (1, -1), (1, 1)]) + _windows(
    [(1, 1), (0.85, 0.85), (0.7, 0.7), (0.75, 1), (1, 0.75)], [(0, 0)]
)
_PLACES = _windows([(side, side) for side in (1, 0.87, 0.75, 0.62, 0.5)], list(product((-1, 0, 1), (-1, 0, 1))))
_PLACES += _windows([(1, 0.75), (0.75, 1)], [(0, 0)])


@dataclass(frozen=True)
class Likeness:
    score: float
    picture: PiratePicture
    segment: Segment
    placement: Image


class KeyFrames:
    def __init__(self, programme: Programme) -> None:
        self._programme = programme
        self._small: dict[int, Image] = {}

    def with_any_placement(self, pictures: Sequence[PiratePicture]) -> list[Likeness]:
        """Return the best key frame and a rough placement for each picture, most similar first."""
        places = [
            (x, y, side * width, height)
            for x, y, width, height in [*_PLACES, _moving_part(pictures)]
            for side in (1, -1)
        ]
        small = np.stack([each.small for each in pictures])
        outlines = np.stack([_outlines(small, place) for place in places], axis=1)
        best: dict[PiratePicture, Likeness] = {}
        for segments, frames in self._batches():
            cropped = np.concatenate([_outlines(frames, crop) for crop in _CROPS])
            for picture, outline in zip(pictures, outlines, strict=True):
                scores = outline @ cropped.T
                if picture not in best or scores.max() > best[picture].score:
                    place, crop, index = np.unravel_index(scores.argmax(), (len(places), len(_CROPS), len(segments)))
                    placement = _matrix(places[place]) @ np.linalg.inv(_matrix(_CROPS[crop]))
                    best[picture] = Likeness(float(scores.max()), picture, segments[index], placement)
        return sorted(best.values(), key=lambda each: -each.score)

    def with_placement(self, pictures: Sequence[PiratePicture], placement: Image) -> list[Likeness]:
        """Return the best picture for each key frame, given the placement, most similar first."""
        shown = geometry.visible(placement, SEARCH_SIZE)
        double = 2 * SEARCH_SIZE[0], 2 * SEARCH_SIZE[1]
        laid_over = [resized(geometry.laid_over(each.small, placement, double), SEARCH_SIZE) for each in pictures]
        seen, found = _edges(np.stack(laid_over).astype(np.float32), shown), list[Likeness]()
        for segments, frames in self._batches():
            scores = _edges(frames, shown) @ seen.T
            found += (
                Likeness(float(row.max()), pictures[row.argmax()], segment, placement)
                for segment, row in zip(segments, scores, strict=True)
            )
        return sorted(found, key=lambda each: -each.score)

    def _batches(self) -> list[tuple[list[Segment], Image]]:
        known = [(each, small) for each in self._programme.segments if (small := self._small_copy(each)) is not None]
        self._small = {each.number: small for each, small in known}
        batches = [known[start : start + _BATCH] for start in range(0, len(known), _BATCH)]
        return [([each for each, _ in batch], np.stack([small for _, small in batch])) for batch in batches]

    def _small_copy(self, segment: Segment) -> Image | None:
        if segment.number in self._small:
            return self._small[segment.number]
        luma = self._programme.key_frame(segment)
        return None if luma is None else cv2.resize(luma, SEARCH_SIZE, interpolation=cv2.INTER_AREA)


def _moving_part(pictures: Sequence[PiratePicture]) -> Window:
    """Return the part of the pictures that is left after trimming still edges, such as black bars or a border."""
    lumas = [each.planes.y for each in pictures if each.planes.size == pictures[-1].planes.size]
    changes = np.ptp(np.stack(lumas), axis=0)
    spans = []
    for change in (changes.mean(axis=0), changes.mean(axis=1)):
        moving = np.flatnonzero(change >= min(_STILL_LEVELS, change.max()))
        first, last = 2 * moving[0] / len(change) - 1, 2 * (moving[-1] + 1) / len(change) - 1
        spans.append((float(first + last) / 2, float(last - first) / 2))
    return spans[0][0], spans[1][0], spans[0][1], spans[1][1]


def _matrix(window: Window) -> Image:
    return np.array([[window[2], 0, window[0]], [0, window[3], window[1]], [0, 0, 1]])


def _outlines(images: Image, window: Window) -> Image:
    """Return the coarse edges in a window of each image, as a normalised vector."""
    down = _shrinking(images.shape[1], _OUTLINE_SIZE[1], window[1], window[3])
    across = _shrinking(images.shape[2], _OUTLINE_SIZE[0], window[0], window[2])
    return _edges(down @ images.astype(np.float32) @ across.T)


def _edges(images: Image, shown: Image | float = 1.0) -> Image:
    size: Size = images.shape[2], images.shape[1]
    blurred = _shrinking(size[1], size[1], 0, 1, 5) @ images @ _shrinking(size[0], size[0], 0, 1, 5).T
    edges = images - blurred
    # Compress the edges' strength, so that a bright logo or ticker counts only in proportion to its area.
    rows = (edges / (np.abs(edges) + 3) * shown).reshape(len(images), -1)
    return np.asarray(rows / (np.linalg.norm(rows, axis=1, keepdims=True) + 0.2), np.float32)


@lru_cache(256)
def _shrinking(pixels: int, cells: int, centre: float, half: float, width: float = 1) -> Image:
    """Return the matrix that averages a row of pixels into `cells` cells across a window.

    Each average is `width` cells wide.
    """
    middles = (centre + half * ((2 * np.arange(cells) + 1) / cells - 1) + 1) / 2 * pixels
    reach = abs(half) * pixels / cells * width / 2
    shares = (reach + 0.5 - np.abs(np.arange(pixels) + 0.5 - middles[:, None])).clip(0, 1)
    return np.asarray(shares / shares.sum(axis=1, keepdims=True), np.float32)
