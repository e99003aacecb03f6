"""Recognising a key frame anywhere in a pirate's picture, at any size, by the corners that they share (ORB)."""

from collections.abc import Sequence
from dataclasses import dataclass

import cv2
import numpy as np

from tracer_service.media.picture import geometry
from tracer_service.media.picture.planes import Image, resized
from tracer_service.tracing.kernels.compiler import compiled

# The width at which corners are found, how many are kept, and in how many sizes of the picture.
_IN_KEY_FRAME, _IN_PIRATE = (280, 150, 3), (640, 1100, 8)
# Pictures are about upright, so a corner is compared only with those that point the same way, within one sector.
_SECTORS = 36
# Two corners match if they differ in fewer than this many of their 256 bits.
_MOST_DIFFERENT_BITS = 56
_FEWEST_MATCHES = 7
_MIRROR = np.diag([-1.0, 1.0, 1.0])


@dataclass(frozen=True)
class Landmarks:
    """A picture's corners, sorted by their direction."""

    # From -1 to 1 both ways.
    points: Image
    descriptors: Image
    # The index of each sector's first corner, and then the number of corners.
    starts: Image


def of_key_frame(luma: Image) -> tuple[Landmarks, Landmarks]:
    """Return the landmarks of the frame, and of its mirror image."""
    return _found(luma, *_IN_KEY_FRAME), _found(cv2.flip(luma, 1), *_IN_KEY_FRAME)


def located(luma: Image, key_frames: Sequence[tuple[Landmarks, Landmarks]], most: int) -> list[tuple[int, int, Image]]:
    """Try the `most` likeliest key frames. For each that is found, return its agreeing corners, index and placement."""
    seen, sides = _found(luma, *_IN_PIRATE), [side for each in key_frames for side in each]
    partners = np.empty((len(sides), 2 * _IN_KEY_FRAME[1]), np.int16)
    votes = [
        _match(side.descriptors, side.starts, seen.descriptors, seen.starts, row)
        for side, row in zip(sides, partners, strict=True)
    ]
    found = []
    for at in np.argsort(votes)[::-1][:most].tolist():
        row = partners[at, : len(sides[at].points)]
        theirs, ours = np.unique(row, return_index=True)
        here, there = sides[at].points[ours[theirs >= 0]], seen.points[theirs[theirs >= 0]]
        if len(here) < _FEWEST_MATCHES:
            continue
        affine, agreeing = cv2.estimateAffine2D(here, there, ransacReprojThreshold=0.018, maxIters=300)
        if affine is not None and agreeing.sum() >= _FEWEST_MATCHES:
            placement = np.vstack([affine, [0, 0, 1]])
            is_upright = abs(affine[0, 1] * affine[1, 0]) < 0.1 * min(affine[0, 0], 9) * max(affine[1, 1], 0)
            if is_upright and geometry.is_plausible(placement):
                found.append((int(agreeing.sum()), at // 2, placement @ _MIRROR if at % 2 else placement))
    return sorted(found, key=lambda each: -each[0])


def _found(luma: Image, width: int, count: int, levels: int) -> Landmarks:
    scale = min(width / luma.shape[1], width * 9 / 16 / luma.shape[0])
    size = max(round(luma.shape[1] * scale), 64), max(round(luma.shape[0] * scale), 64)
    finder = cv2.ORB.create(count, 1.25, levels, edgeThreshold=12, scoreType=cv2.ORB_FAST_SCORE, fastThreshold=30)
    corners, bits = finder.detectAndCompute(_evened(resized(luma, size)), None)
    if bits is None:
        return Landmarks(np.empty((0, 2), np.float32), np.empty((0, 4), np.uint64), np.zeros(_SECTORS + 1, np.int64))
    # ORB keeps all the corners that tie, which in a regular pattern are thousands.
    corners = corners[: 2 * count]
    sectors = (np.array([each.angle for each in corners]) * _SECTORS / 360).astype(int) % _SECTORS
    order = sectors.argsort()
    points = (2 * np.asarray(cv2.KeyPoint.convert(corners))[order] + 1) / size - 1
    starts = sectors[order].searchsorted(np.arange(_SECTORS + 1))
    return Landmarks(points.astype(np.float32), bits[order].view(np.uint64), starts)


def _evened(luma: Image) -> Image:
    """Even out the contrast, so that a garish background does not take all the corners from a dim inset."""
    soft = cv2.GaussianBlur(luma, (5, 5), 1.0).astype(np.float32)
    detail = soft - cv2.blur(soft, (21, 21))
    return np.asarray(cv2.convertScaleAbs(detail / (cv2.blur(np.abs(detail), (31, 31)) + 3) + 3.2, alpha=40))


@compiled
def _bits_set(word: np.uint64) -> np.uint64:
    # The compiler turns this into one instruction.
    word = word - ((word >> np.uint64(1)) & np.uint64(0x5555555555555555))
    word = (word & np.uint64(0x3333333333333333)) + ((word >> np.uint64(2)) & np.uint64(0x3333333333333333))
    word = (word + (word >> np.uint64(4))) & np.uint64(0x0F0F0F0F0F0F0F0F)
    return (word * np.uint64(0x0101010101010101)) >> np.uint64(56)


@compiled
def _match(ours: Image, our_starts: Image, theirs: Image, their_starts: Image, partners: Image) -> int:
    """Write the index of each of our corners' partner, or -1. Return a vote in which close matches count for more."""
    vote = 0
    for sector in range(_SECTORS):
        for i in range(our_starts[sector], our_starts[sector + 1]):
            a, b, c, d = ours[i, 0], ours[i, 1], ours[i, 2], ours[i, 3]
            least, partner = np.int64(_MOST_DIFFERENT_BITS), np.int64(-1)
            for near in ((sector - 1) % _SECTORS, sector, (sector + 1) % _SECTORS):
                for j in range(np.uint64(their_starts[near]), np.uint64(their_starts[near + 1])):
                    half = np.int64(_bits_set(a ^ theirs[j, 0]) + _bits_set(b ^ theirs[j, 1]))
                    if half < 36:
                        different = half + np.int64(_bits_set(c ^ theirs[j, 2]) + _bits_set(d ^ theirs[j, 3]))
                        if different < least:
                            least, partner = different, np.int64(j)
            partners[i] = partner
            vote += int(_MOST_DIFFERENT_BITS - least)
    return vote
