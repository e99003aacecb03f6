"""A faint reference mark that carries the segment number and the variant. It is only for testing: it is public, so
anyone can remove or forge it.

The picture is a grid of cells, each made slightly brighter or darker. The change flips sign every frame, so the
difference between two frames holds twice the mark and little of the picture. The cells are divided among slots, each of
which carries one bit of the segment number, its checksum, a pilot or the symbol.
"""

import binascii
import hashlib
import math
from collections import defaultdict
from collections.abc import Iterable, Iterator
from itertools import pairwise

import numpy as np
from numpy.typing import NDArray

from tracer_service.tracing.feed.detection import Detection
from tracer_service.tracing.kernels.arrays import Array, Floats

COLUMNS, ROWS = 64, 36
# In levels of brightness, out of 255.
STRENGTH = 2
_NUMBER_BITS, _PILOTS, _SYMBOLS = 32 + 16, 4, 12
_SLOTS = _NUMBER_BITS + _PILOTS + _SYMBOLS

_NOISE = np.frombuffer(hashlib.shake_128(b"tracer reference mark").digest(4 * COLUMNS * ROWS), "<u4")
_SLOT_OF_CELL = np.argsort(np.argsort(_NOISE, kind="stable")) % _SLOTS
_SIGN_OF_CELL = 2 * (_NOISE & 1).astype(np.int64) - 1


def _number_bits(segment: int) -> Array:
    number = segment.to_bytes(4)
    return np.unpackbits(np.frombuffer(number + binascii.crc_hqx(number, 0xFFFF).to_bytes(2), np.uint8))


def pattern(segment: int, symbol: int, width: int, height: int) -> NDArray[np.int16]:
    """Return what to add to the luma of a segment's even frames, and to subtract from that of its odd frames."""
    bits = np.concatenate([_number_bits(segment), np.ones(_PILOTS), np.full(_SYMBOLS, symbol)])
    cells = (STRENGTH * (2 * bits[_SLOT_OF_CELL] - 1) * _SIGN_OF_CELL).reshape(ROWS, COLUMNS).astype(np.int16)
    return np.asarray(cells[np.ix_(np.arange(height) * ROWS // height, np.arange(width) * COLUMNS // width)])


def read(frames: Iterable[Array]) -> Iterator[Detection]:
    """Read frames scaled to COLUMNS by ROWS. A segment is reported once the next one has begun."""
    leanings: dict[int, list[float]] = defaultdict(list)
    for earlier, later in pairwise(frames):
        if found := _read_pair(earlier.astype(np.float64) - later):
            segment, leaning = found
            if segment not in leanings:
                yield from _verdicts(leanings)
            leanings[segment].append(leaning)
    yield from _verdicts(leanings)


def _read_pair(difference: Floats) -> tuple[int, float] | None:
    """Return the segment number and the variant's reading: 1 for B, -1 for A, and in between for a blend of both."""
    cells = difference.ravel() - np.median(difference)
    # Ignore cells with motion, where the difference is far larger than the mark could make it.
    still = np.where(np.abs(cells) <= 4 * STRENGTH, cells, 0.0)
    slots = np.bincount(_SLOT_OF_CELL, still * _SIGN_OF_CELL)
    slots *= np.sign(slots[_NUMBER_BITS:-_SYMBOLS].sum())
    bits = slots[:_NUMBER_BITS] > 0
    segment = int.from_bytes(np.packbits(bits[:32]).tobytes())
    strength = np.abs(slots[:_NUMBER_BITS])
    if not np.array_equal(bits, _number_bits(segment)) or not strength.any():
        return None
    return segment, float(slots[-_SYMBOLS:].mean() / strength.mean())


def _verdicts(leanings: dict[int, list[float]]) -> Iterator[Detection]:
    while leanings:
        segment, values = leanings.popitem()
        # Require two pairs of frames, because a single pair may span two segments and pass the checksum by chance.
        if len(values) > 1:
            leaning = float(np.median(values))
            confidence, mix = 0.5 + 0.49 * math.tanh(5 * abs(leaning)), min(max((1 + leaning) / 2, 0), 1)
            yield Detection(segment, int(leaning > 0), round(confidence, 4), round(mix, 4))
