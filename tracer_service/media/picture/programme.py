"""What the reader needs to know of the original programme, and of a pirate's picture."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Protocol

import cv2
import numpy as np

from tracer_service.media.picture.planes import Image, Planes, Size, resized

# Pictures are compared in square blocks of BLOCK pixels, at the *working size*, which is about 480×270.
BLOCK, _PIXELS = 16, 480 * 270
# Key frames are searched at this size, whatever their shape.
SEARCH_SIZE = 32, 18
# Edges are clipped to this many levels, so that a bright logo does not outweigh the rest of a thumbnail.
STRONGEST_EDGE = 16


def working_size(original: Size) -> Size:
    scale = min(math.sqrt(_PIXELS / (original[0] * original[1])), 1)
    width, height = (max(round(side * scale / BLOCK), 4) * BLOCK for side in original)
    return width, height


def thumbnail(luma: Image, size: Size) -> Image:
    """Return the picture's edges at a quarter of the working size, as a vector. It is used to match frames."""
    small = resized(luma, (size[0] // 4, size[1] // 4)).astype(np.float32)
    return np.asarray((small - cv2.blur(small, (7, 7))).clip(-STRONGEST_EDGE, STRONGEST_EDGE)).ravel()


@dataclass(frozen=True, eq=False)
class PiratePicture:
    # In seconds on the pirate's own clock, which only goes forward.
    time: float
    planes: Planes

    @cached_property
    def medium(self) -> Image:
        return resized(self.planes.y, (5 * SEARCH_SIZE[0], 5 * SEARCH_SIZE[1]))

    @cached_property
    def small(self) -> Image:
        return resized(self.medium, (2 * SEARCH_SIZE[0], 2 * SEARCH_SIZE[1]))


@dataclass(frozen=True)
class Segment:
    """One segment of the programme. Times are in seconds on the programme's clock."""

    number: int
    start: float
    end: float
    # The renditions that have this segment, largest first.
    renditions: tuple[str, ...]


@dataclass(frozen=True, eq=False)
class Decoded:
    """One variant of one segment, decoded.

    Few frames are read, so each is resized to the working `size` only on demand.
    """

    # Each frame's time, in seconds from the segment's start.
    times: Image
    frames: list[Planes]
    size: Size

    @cached_property
    def thumbnails(self) -> Image:
        return np.stack([thumbnail(frame.y, self.size) for frame in self.frames])

    def at(self, time: float) -> Planes:
        index = int(np.abs(self.times - time).argmin())
        if self.frames[index].size != self.size:
            # Keep the result, because other sources may read the same frame.
            self.frames[index] = self.frames[index].resized(self.size)
        return self.frames[index]


class Programme(Protocol):
    """The original programme. Its methods return None for a segment that has been deleted or cannot be decoded."""

    @property
    def size(self) -> Size:
        """The working size."""

    @property
    def variants(self) -> int: ...

    @property
    def segments(self) -> Sequence[Segment]:
        """The available segments, oldest first. They must not change during a call to the reader."""

    @property
    def key_frame_notes(self) -> dict[int, Any]:
        """Where the readers of all sources keep what they have worked out about each key frame. It starts empty."""

    def decoded(self, segment: Segment, rendition: str, symbol: int) -> Decoded | None: ...

    def if_decoded(self, segment: Segment) -> Decoded | None:
        """Return the segment, in any variant and rendition, only if it has already been decoded."""

    def frame(self, segment: Segment, rendition: str, symbol: int, time: float) -> Planes | None:
        """Return the same frame as `decoded(...).at(time)`, without decoding the rest of the segment."""

    def expect(self, segment: Segment, rendition: str) -> None:
        """Start decoding every variant, because they will be needed soon."""

    def key_frame(self, segment: Segment) -> Image | None:
        """Return the luma of the segment's first frame, at the working size."""
