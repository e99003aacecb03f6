"""Finding the rows that differ from a pattern in only a few segments, directly from the packed columns.

The mismatch counters are bit-sliced: each 64-bit word holds one bit of the counters of 64 users. The columns that rule
out the most users come first, so nearly everyone exceeds the limit early. The remaining columns are read only for the
words that still hold a candidate.
"""

from collections.abc import Callable, Sequence
from typing import Any

import numba
import numpy as np
from numba import types

from tracer_service.tracing.kernels import simd
from tracer_service.tracing.kernels.arrays import Array, Bits, Ints
from tracer_service.tracing.kernels.compiler import compiled
from tracer_service.tracing.kernels.threads import over_users

# Each counter has four bits.
MOST_MISMATCHES = 15
# Words processed at a time, chosen so that their counters fit in the CPU's L1 cache.
_PIECE = 512
_ALL = np.uint64(2**64 - 1)


def near_rows(columns: Sequence[Bits], pattern: Bits, mismatches: int, full_columns: int) -> Ints:
    """The rows that differ from `pattern` in at most `mismatches` columns.

    The first `full_columns` columns are read for every user. That number affects speed only.
    """
    planes, size = columns[0].shape
    starts, strides = np.array([(column.ctypes.data, column.strides[0]) for column in columns], np.int64).T
    addresses = starts[:, None] + strides[:, None] * np.arange(planes)
    flips, spare = np.where(pattern[:, None] >> np.arange(planes) & 1, _ALL, np.uint64(0)), MOST_MISMATCHES - mismatches
    return np.concatenate(over_users(8 * size, lambda *span: _near(addresses, flips, spare, full_columns, *span)))


@simd.instruction
def _words_at(typing: Any, address: Any) -> tuple[Any, Callable[..., Any]]:
    pointer = types.CPointer(types.uint64)

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.inttoptr(arguments[0], context.get_value_type(pointer))

    return pointer(types.int64), emit


@compiled
def _count_two(counts: Array, one: Array, other: Array, flip_one: int, flip_other: int) -> None:
    for word in range(len(one)):
        first, second, low = one[word] ^ flip_one, other[word] ^ flip_other, counts[0, word]
        counts[0, word] = low ^ first ^ second
        carry = (first & second) | (low & (first ^ second))
        for plane in range(1, 4):
            counts[plane, word], carry = counts[plane, word] ^ carry, counts[plane, word] & carry
        counts[4, word] |= carry


@compiled
def _differing(addresses: Ints, flips: Array, start: int, scratch: Array) -> tuple[Array, int]:
    """Words, and a mask to flip them with, that give a bit for each user whose symbol differs from the pattern's."""
    words = numba.carray(_words_at(addresses[0] + 8 * start), len(scratch))
    flip = flips[0]
    for plane in range(1, len(addresses)):
        further, further_flip = numba.carray(_words_at(addresses[plane] + 8 * start), len(scratch)), flips[plane]
        for word in range(len(scratch)):
            scratch[word] = (words[word] ^ flip) | (further[word] ^ further_flip)
        words, flip = scratch, np.uint64(0)
    return words, flip


@compiled
def _near(addresses: Ints, flips: Array, spare: int, full_columns: int, first: int, stop: int) -> Ints:
    found, full_columns = [first][:0], full_columns - full_columns % 2
    # Counters start at `spare`, so that one mismatch over the limit overflows into the fifth bit.
    counts, scratch = np.empty((5, _PIECE), np.uint64), np.empty((2, _PIECE), np.uint64)
    for start in range(first // 64, stop // 64, _PIECE):
        size = min(_PIECE, stop // 64 - start)
        for plane in range(5):
            counts[plane] = _ALL if spare >> plane & 1 else np.uint64(0)
        for index in range(0, full_columns, 2):
            one, flip_one = _differing(addresses[index], flips[index], start, scratch[0, :size])
            other, flip_other = _differing(addresses[index + 1], flips[index + 1], start, scratch[1, :size])
            _count_two(counts, one, other, flip_one, flip_other)
        for word in range(size):
            index = full_columns
            while counts[4, word] != _ALL and index < len(addresses):
                carry = np.uint64(0)
                for plane in range(addresses.shape[1]):
                    carry |= _words_at(addresses[index, plane])[start + word] ^ flips[index, plane]
                for plane in range(4):
                    counts[plane, word], carry = counts[plane, word] ^ carry, counts[plane, word] & carry
                counts[4, word] |= carry
                index += 1
            if counts[4, word] != _ALL:
                for user in range(64):
                    if not counts[4, word] >> np.uint64(user ^ 7) & np.uint64(1):
                        found.append(64 * (start + word) + user)
    return np.array(found, np.int64)
