"""The watermark: a faint, smooth pattern of noise that is subtracted from A's luma and added to B's.

Each segment has a new pattern, drawn from a key. With one fixed pattern, two colluders could learn it and then write
any symbol into any segment. The reader compares a copy with A and B themselves, so nobody has to keep the key.
"""

import hashlib
import math

import cv2
import numpy as np

from tracer_service.media.picture.planes import Image, Size, resized

# The mark's root mean square at strength 1, in levels of luma out of 255, where the picture has average detail.
LEVELS = 0.25
# The pattern has about this many cells at any resolution: 96 by 54 in a 16:9 picture.
_CELLS = 96 * 54
# The eye sees a change most easily in flat areas, so the mark is weaker there and stronger in busy ones.
_IN_FLAT_AREAS, _IN_BUSY_AREAS = 0.4, 1.8
# The local contrast, in levels, at which an area counts as fully busy.
_BUSY_CONTRAST = 8.0


class Marker:
    """Makes the offsets that turn each rendition's luma into A and B."""

    def __init__(self, key: bytes, strength: float, sizes: list[Size]) -> None:
        self._key, self._levels, self._sizes = key, strength * LEVELS, sizes
        width, height = max(sizes)
        columns = max(round(math.sqrt(_CELLS * width / height)), 1)
        self._grid = columns, max(_CELLS // columns, 1)
        # The mark is mostly smaller than one level, so plain rounding would remove it. A fixed dither preserves its
        # average.
        self._dithers = [np.random.default_rng(0).random((size[1], size[0]), np.float32) - 0.5 for size in sizes]

    def offsets(self, segment: int, luma: Image) -> list["Offsets"]:
        """Return the segment's offsets for each rendition, all from one pattern.

        Their local strength adapts to `luma`.
        """
        pattern = self._pattern(segment) * self._masking(luma) * self._levels
        return [
            Offsets(cv2.add(cv2.resize(pattern, size, interpolation=cv2.INTER_CUBIC), dither, dtype=cv2.CV_8S))
            for size, dither in zip(self._sizes, self._dithers, strict=True)
        ]

    def _pattern(self, segment: int) -> Image:
        columns, rows = self._grid
        drawn = hashlib.shake_256(self._key + segment.to_bytes(8)).digest(columns * rows)
        noise = (np.frombuffer(drawn, np.uint8).reshape(rows, columns) & 1).astype(np.float32) * 2 - 1
        # Remove low frequencies. Viewers would see them as flicker, and a change of brightness would hide them from the
        # reader.
        noise -= cv2.GaussianBlur(noise, (0, 0), 2)
        return np.asarray(noise / noise.std())

    def _masking(self, luma: Image) -> Image:
        small = resized(luma, (4 * self._grid[0], 4 * self._grid[1])).astype(np.float32)
        contrast = resized(cv2.absdiff(small, cv2.blur(small, (5, 5))), self._grid)
        busy = np.minimum(cv2.blur(contrast, (3, 3)) / _BUSY_CONTRAST, 1)
        return np.asarray(_IN_FLAT_AREAS + (_IN_BUSY_AREAS - _IN_FLAT_AREAS) * np.sqrt(busy), np.float32)


class Offsets:
    """Signed luma offsets, stored as two unsigned arrays because OpenCV adds those fastest and without overflow."""

    def __init__(self, signed: Image) -> None:
        self._up, self._down = np.maximum(signed, 0).view(np.uint8), np.maximum(-signed, 0).view(np.uint8)

    def apply(self, luma: Image, symbol: int, out: Image) -> None:
        """Write variant A (0) or B (1) of `luma` into `out`."""
        up, down = (self._up, self._down) if symbol else (self._down, self._up)
        cv2.add(luma, up, out)
        cv2.subtract(out, down, out)
