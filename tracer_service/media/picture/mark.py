"""The watermark: a faint, smooth pattern of noise that is added to the luma.

With two variants, A's pattern is the negative of B's. With more, each has a pattern of its own, so that a blend of some
variants looks no more like one of the others than like another.

Each segment has new patterns, drawn from a key. With fixed ones, two colluders could learn them and then write any
symbol into any segment. The reader compares a copy with the variants themselves, so nobody has to keep the key.
"""

import hashlib
import math

import cv2
import numpy as np

from tracer_service.media.picture.planes import Image, Size, resized

# The mark's root mean square at strength 1, in levels of luma out of 255, where the picture has average detail.
LEVELS = 0.25
# Within a long segment, the mark's local strength is adapted to the picture again at this interval.
REFIT_SECONDS = 1.2
# Independent patterns are nearer to each other than a pattern and its negative. This factor makes up for some of that.
_INDEPENDENT = 1.15
# The pattern has about this many cells at any resolution: 96 by 54 in a 16:9 picture.
_CELLS = 96 * 54
# The eye sees a change most easily in flat areas, so the mark is weaker there and stronger in busy ones.
_IN_FLAT_AREAS, _IN_BUSY_AREAS = 0.4, 1.8
# The local contrast, in levels, at which an area counts as fully busy.
_BUSY_CONTRAST = 8.0


class Marker:
    """Makes the offsets that turn each rendition's luma into its variants."""

    def __init__(self, key: bytes, strength: float, sizes: list[Size], variants: int = 2, bits: int = 8) -> None:
        self._bits, self._steps_a_level = bits, 1 << bits - 8
        self._key, self._levels, self._sizes, self._variants = key, strength * LEVELS, sizes, variants
        width, height = max(sizes)
        columns = max(round(math.sqrt(_CELLS * width / height)), 1)
        self._grid = columns, max(_CELLS // columns, 1)
        # The mark is mostly smaller than one level, so plain rounding would remove it. A fixed dither preserves its
        # average.
        self._dithers = [np.random.default_rng(0).random((size[1], size[0]), np.float32) - 0.5 for size in sizes]

    def offsets(self, segment: int, luma: Image) -> list[list["Offsets"]]:
        """Return the segment's offsets for each rendition and variant. Their local strength adapts to `luma`."""
        patterns = self._patterns(segment) * self._masking(luma) * (self._levels * self._steps_a_level)
        found = []
        for size, dither in zip(self._sizes, self._dithers, strict=True):
            scaled = (cv2.resize(pattern, size, interpolation=cv2.INTER_CUBIC) for pattern in patterns)
            signed = [cv2.add(each, dither, dtype=cv2.CV_8S) for each in scaled]
            found.append(
                [Offsets(each, self._bits) for each in ([-signed[0], signed[0]] if self._variants == 2 else signed)]
            )
        return found

    def _patterns(self, segment: int) -> Image:
        """B's pattern if there are two variants, and otherwise each variant's."""
        columns, rows = self._grid
        drawn = hashlib.shake_256(self._key + segment.to_bytes(8)).digest(columns * rows)
        bits = np.arange(1 if self._variants == 2 else self._variants)[:, None, None]
        noise = (np.frombuffer(drawn, np.uint8).reshape(rows, columns) >> bits & 1).astype(np.float32) * 2 - 1
        # Remove low frequencies. Viewers would see them as flicker, and a change of brightness would hide them from the
        # reader.
        for each in noise:
            each -= cv2.GaussianBlur(each, (0, 0), 2)
        if self._variants == 2:
            return np.asarray(noise / noise.std())
        # What all the variants have in common would cost quality, and tell none of them apart.
        noise -= noise.mean(axis=0)
        return np.asarray(noise * (_INDEPENDENT / noise.std()))

    def _masking(self, luma: Image) -> Image:
        small = resized(luma, (4 * self._grid[0], 4 * self._grid[1])).astype(np.float32) / self._steps_a_level
        contrast = resized(cv2.absdiff(small, cv2.blur(small, (5, 5))), self._grid)
        busy = np.minimum(cv2.blur(contrast, (3, 3)) / _BUSY_CONTRAST, 1)
        return np.asarray(_IN_FLAT_AREAS + (_IN_BUSY_AREAS - _IN_FLAT_AREAS) * np.sqrt(busy), np.float32)


class Offsets:
    """Signed luma offsets, stored as two unsigned arrays because OpenCV adds those fastest and without overflow."""

    def __init__(self, signed: Image, bits: int) -> None:
        kind, self._highest = np.uint8 if bits == 8 else np.uint16, (1 << bits) - 1
        self._up: Image = np.maximum(signed, 0).astype(kind)
        self._down: Image = np.maximum(-signed, 0).astype(kind)

    def apply(self, luma: Image, out: Image) -> None:
        cv2.add(luma, self._up, out)
        cv2.subtract(out, self._down, out)
        if out.itemsize > 1:
            np.minimum(out, self._highest, out=out)
