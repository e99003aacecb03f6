"""Finding the rows that differ from a pattern in few places, straight from the packed columns.

Every user's count of mismatches is kept a bit to a word, 64 users at a time. With the most telling columns
first, nearly all are over the limit after a fraction of them, and only the remaining words read the rest.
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

# The counts have four bits.
MOST_MISMATCHES = 15
# Words that are taken at a time. Their counts stay in the CPU's first cache.
_PIECE = 512
_ALL = np.uint64(2**64 - 1)


def near_rows(columns: Sequence[Bits], pattern: Bits, mismatches: int, telling: int) -> Ints:
    """The first `telling` columns are read for everyone. That number changes the speed alone."""
    addresses = np.array([column.ctypes.data for column in columns], np.int64)
    flips, spare = np.where(pattern, _ALL, np.uint64(0)), MOST_MISMATCHES - mismatches
    return np.concatenate(over_users(8 * len(columns[0]), lambda *span: _near(addresses, flips, spare, telling, *span)))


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
def _near(addresses: Ints, flips: Array, spare: int, telling: int, first: int, stop: int) -> Ints:
    found, telling = [first][:0], telling - telling % 2
    # Counts begin at `spare`, so that one mismatch too many overflows into the last plane.
    counts = np.empty((5, _PIECE), np.uint64)
    for start in range(first // 64, stop // 64, _PIECE):
        size = min(_PIECE, stop // 64 - start)
        for plane in range(5):
            counts[plane] = _ALL if spare >> plane & 1 else np.uint64(0)
        for index in range(0, telling, 2):
            one = numba.carray(_words_at(addresses[index] + 8 * start), size)
            other = numba.carray(_words_at(addresses[index + 1] + 8 * start), size)
            _count_two(counts, one, other, flips[index], flips[index + 1])
        for word in range(size):
            index = telling
            while counts[4, word] != _ALL and index < len(addresses):
                carry = _words_at(addresses[index])[start + word] ^ flips[index]
                for plane in range(4):
                    counts[plane, word], carry = counts[plane, word] ^ carry, counts[plane, word] & carry
                counts[4, word] |= carry
                index += 1
            if counts[4, word] != _ALL:
                for user in range(64):
                    if not counts[4, word] >> np.uint64(user ^ 7) & np.uint64(1):
                        found.append(64 * (start + word) + user)
    return np.array(found, np.int64)
