"""Finding which of the programme's key frames look like a pirate's pictures, from tiny copies of both."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache
from itertools import product

import cv2
import numpy as np

from tracer_service.media.picture import geometry, landmarks
from tracer_service.media.picture.landmarks import Landmarks
from tracer_service.media.picture.planes import Image, Size, resized
from tracer_service.media.picture.programme import SEARCH_SIZE, PiratePicture, Programme, Segment

# A rectangle in a picture that spans -1 to 1: its centre, half width and half height. A negative width mirrors it.
Window = tuple[float, float, float, float]
_OUTLINE_SIZE = 16, 9
# Key frames are compared this many at a time, so that memory does not grow with the programme's length.
_BATCH = 256
# A row or a column that changes by less than this on average counts as still.
_STILL_LEVELS = 1.0
# An encoder's noise changes a tiny copy of a frozen picture by no more than this.
_FROZEN_LEVELS = 2
# The outlines of this many key frames are kept after the origin has deleted them.
_MOST_EXPIRED = 1800
# Outlines that are at least this alike are rarely from different programmes.
SAME_OUTLINE = 0.72
# In fast action, the frames between two key frames may look like neither. So frames at this interval are indexed too.
_LATER_SECONDS = 0.5
# Landmarks are slow to find and to match, so a programme that is only sampled gives those of this many key frames.
_MOST_SAMPLED_LANDMARKS = 500
# How many key frames are tried by their landmarks, and how alike one must then be where it was found.
_LOCATED, _ALIKE_WHERE_LOCATED = 6, 0.35


def _windows(sizes: Sequence[tuple[float, float]], places: Sequence[tuple[int, int]]) -> list[Window]:
    return sorted({(x * (1 - width), y * (1 - height), width, height) for width, height in sizes for x, y in places})


# _CROPS are the parts of the programme that a pirate may have kept. _PLACES are where in their own picture they may
# have put it, for example inside a border or on a filmed screen.
_CROPS = _windows([(0.85, 0.85)], [(-1, -1), (-1, 1), (1, -1), (1, 1)]) + _windows(
    [(1, 1), (0.85, 0.85), (0.7, 0.7), (0.75, 1), (1, 0.75), (9 / 16, 1), ((9 / 16) ** 2, 1)], [(0, 0)]
)
_UNCROPPED = _CROPS.index((0, 0, 1, 1))
_PLACES = _windows([(side, side) for side in (1, 0.87, 0.75, 0.62, 0.5)], list(product((-1, 0, 1), (-1, 0, 1))))
_PLACES += _windows([(1, 0.75), (0.75, 1)], [(0, 0)])


@dataclass(frozen=True)
class Likeness:
    score: float
    picture: PiratePicture
    segment: Segment
    placement: Image


@dataclass
class _Notes:
    """What is known of one frame. Threads may work it out twice, but they get the same result."""

    segment: Segment
    small: Image
    # One for each of _CROPS.
    outlines: Image
    # These cost more, so they are found only when outlines are not enough.
    landmarks: tuple[Landmarks, Landmarks] | None = None
    # The segment's later frames whose outlines differ. None until the segment has been decoded for some source.
    later: "list[_Notes] | None" = None


class KeyFrames:
    def __init__(self, programme: Programme, step: int = 1) -> None:
        """Only the key frames of segments whose number is a multiple of `step` are used."""
        self._programme, self._step = programme, step

    @property
    def are_missing(self) -> bool:
        """Whether most of the programme's key frames could not be decoded."""
        return 2 * len(self._available()) < len(self._programme.segments) // self._step

    def may_show(self, picture: PiratePicture) -> bool:
        """Whether the picture looks like any key frame, at any placement."""
        return self.have_outline_of([picture]) or bool(self.by_landmarks(picture))

    def have_outline_of(self, pictures: Sequence[PiratePicture]) -> bool:
        known = [each for notes in self._available() for each in (notes, *self._later(notes))]
        return any(each.score > SAME_OUTLINE for each in _by_outline(pictures, _PLACES, known))

    def with_any_placement(self, pictures: Sequence[PiratePicture]) -> list[Likeness]:
        """Return the best key frame and a rough placement for each picture, most similar first."""
        return _by_outline(pictures, [*_PLACES, _moving_part(pictures)], self._available())

    def by_landmarks(self, picture: PiratePicture) -> list[Likeness]:
        """Return the key frames that are somewhere in the picture, most similar first."""
        available = self._available()
        available = available[:: 1 + len(available) // _MOST_SAMPLED_LANDMARKS] if self._step > 1 else available
        known = [(each, found) for each in available if (found := self._landmarks(each))]
        alike = []
        for _, at, placement in landmarks.located(picture.planes.y, [found for _, found in known], _LOCATED):
            notes = known[at][0]
            alike += _with_placement([picture], placement, [notes])
        return sorted((each for each in alike if each.score > _ALIKE_WHERE_LOCATED), key=lambda each: -each.score)

    def with_placement(self, pictures: Sequence[PiratePicture], placement: Image) -> list[Likeness]:
        """Return the best picture for each key frame, given the placement, most similar first."""
        return _with_placement(pictures, placement, self._available())

    def have_expired(self, pictures: Sequence[PiratePicture], placement: Image | None) -> bool:
        """Whether the pictures look like a key frame that the origin has deleted, more than like any that it has."""
        oldest = self._programme.segments[0].number
        expired = [each for number, each in self._programme.key_frame_notes.copy().items() if number < oldest]
        if not expired:
            return False
        alike = _by_outline(pictures, _PLACES, expired + self._available())[:1]
        if placement is not None:
            alike += _with_placement(pictures, placement, expired + self._available())[:1]
        best = max(alike, key=lambda each: each.score)
        return best.score > SAME_OUTLINE and best.segment.number < oldest

    def _available(self) -> list[_Notes]:
        notes, segments = self._programme.key_frame_notes, self._programme.segments
        sampled = [each for each in segments if each.number % self._step == 0]
        for segment in sampled:
            if segment.number not in notes and (luma := self._programme.key_frame(segment)) is not None:
                notes[segment.number] = _notes_of(segment, luma)
        expired = sorted(number for number in notes.copy() if segments and number < segments[0].number)
        for number in expired[:-_MOST_EXPIRED]:
            notes.pop(number, None)
        for each in filter(None, map(notes.get, expired)):
            each.landmarks = each.later = None
        return [each for segment in sampled if (each := notes.get(segment.number))]

    def _landmarks(self, notes: _Notes) -> tuple[Landmarks, Landmarks] | None:
        if notes.landmarks is None and (luma := self._programme.key_frame(notes.segment)) is not None:
            notes.landmarks = landmarks.of_key_frame(luma)
        return notes.landmarks

    def _later(self, notes: _Notes) -> list[_Notes]:
        if notes.later is None and (decoded := self._programme.if_decoded(notes.segment)):
            kept = [notes]
            for time in np.arange(_LATER_SECONDS, decoded.times[-1], _LATER_SECONDS):
                frame = _notes_of(notes.segment, decoded.at(time).y)
                if frame.outlines[_UNCROPPED] @ kept[-1].outlines[_UNCROPPED] < SAME_OUTLINE:
                    kept.append(frame)
            notes.later = kept[1:]
        return notes.later or []


def _notes_of(segment: Segment, luma: Image) -> _Notes:
    large = resized(luma, (4 * SEARCH_SIZE[0], 4 * SEARCH_SIZE[1]))
    small = cv2.resize(large, SEARCH_SIZE, interpolation=cv2.INTER_AREA)
    return _Notes(segment, small, np.concatenate([_outlines(large[None], crop) for crop in _CROPS]))


def is_still(pictures: Sequence[PiratePicture], placement: Image | None) -> bool:
    """Whether nothing moves in the programme's part of the pictures, or in all of them if that part is not known."""
    placement = np.eye(3) if placement is None else placement
    changes = np.ptp(_laid_over(pictures, placement), axis=0) * geometry.visible(placement, SEARCH_SIZE)
    return len(pictures) > 1 and bool(changes.max() <= _FROZEN_LEVELS)


def _laid_over(pictures: Sequence[PiratePicture], placement: Image) -> Image:
    large = 4 * SEARCH_SIZE[0], 4 * SEARCH_SIZE[1]
    return np.stack([resized(geometry.laid_over(each.medium, placement, large), SEARCH_SIZE) for each in pictures])


def _by_outline(pictures: Sequence[PiratePicture], windows: Sequence[Window], known: list[_Notes]) -> list[Likeness]:
    places = [(x, y, side * width, height) for x, y, width, height in windows for side in (1, -1)]
    small = np.stack([each.small for each in pictures]).astype(np.float32)[:, None]
    down = np.stack([_shrinking(small.shape[2], _OUTLINE_SIZE[1], each[1], each[3]) for each in places])
    across = np.stack([_shrinking(small.shape[3], _OUTLINE_SIZE[0], each[0], each[2]) for each in places])
    outlines = _edges((down @ small @ across.mT).reshape(-1, *_OUTLINE_SIZE[::-1]))
    best: dict[PiratePicture, Likeness] = {}
    for batch in _batches(known):
        cropped = np.concatenate([each.outlines for each in batch])
        for picture, outline in zip(pictures, np.split(outlines, len(pictures)), strict=True):
            scores = outline @ cropped.T
            place, index, crop = np.unravel_index(scores.argmax(), (len(places), len(batch), len(_CROPS)))
            if picture not in best or scores.max() > best[picture].score:
                placement = _matrix(places[place]) @ np.linalg.inv(_matrix(_CROPS[crop]))
                best[picture] = Likeness(float(scores.max()), picture, batch[index].segment, placement)
    return sorted(best.values(), key=lambda each: -each.score)


def _with_placement(pictures: Sequence[PiratePicture], placement: Image, known: list[_Notes]) -> list[Likeness]:
    shown = geometry.visible(placement, SEARCH_SIZE)
    seen, found = _edges(_laid_over(pictures, placement).astype(np.float32), shown), list[Likeness]()
    for batch in _batches(known):
        scores = _edges(np.stack([each.small for each in batch]), shown) @ seen.T
        found += (
            Likeness(float(row.max()), pictures[row.argmax()], each.segment, placement)
            for each, row in zip(batch, scores, strict=True)
        )
    return sorted(found, key=lambda each: -each.score)


def _batches(known: list[_Notes]) -> list[list[_Notes]]:
    return [known[start : start + _BATCH] for start in range(0, len(known), _BATCH)]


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
