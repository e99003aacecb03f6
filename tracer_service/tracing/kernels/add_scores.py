"""The float32 pass over all users: add one of two scores, chosen by a packed column."""

from collections.abc import Callable
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils

from tracer_service.tracing.kernels import simd
from tracer_service.tracing.kernels.arrays import Array, Bits
from tracer_service.tracing.kernels.compiler import compiled
from tracer_service.tracing.kernels.threads import over_users

BLOCK = 4096
WIDTH = 32


@simd.instruction
def _add_block(
    typing: Any, scores: Any, column: Any, first: Any, stop: Any, zero: Any, one: Any, floor: Any
) -> tuple[Any, Callable[..., Any]]:
    """scores = max(scores + (one if bit else zero), floor) over first..stop; returns the highest."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        index, word = ir.IntType(64), ir.IntType(WIDTH)
        floats, words = ir.VectorType(ir.FloatType(), WIDTH), ir.VectorType(word, WIDTH)
        zeros, ones, floors = (simd.broadcast(builder, value, WIDTH) for value in arguments[4:])
        masks = ir.Constant(words, [1 << bit for bit in simd.top_bit_first(WIDTH)])

        def larger(left: Any, right: Any) -> Any:
            return builder.select(builder.fcmp_ordered(">", left, right), left, right)

        highest = cgutils.alloca_once_value(builder, floors)
        with cgutils.for_range_slice(builder, arguments[2], arguments[3], index(WIDTH)) as (user, _):
            score_at = simd.address(context, builder, scores, arguments[0], user, floats)
            bits_at = simd.address(context, builder, column, arguments[1], builder.lshr(user, index(3)), word)
            bits = builder.and_(simd.broadcast(builder, builder.load(bits_at, align=1), WIDTH), masks)
            gain = builder.select(builder.icmp_unsigned("!=", bits, ir.Constant(words, None)), ones, zeros)
            updated = larger(builder.fadd(builder.load(score_at, align=4), gain), floors)
            builder.store(updated, score_at, align=4)
            builder.store(larger(updated, builder.load(highest)), highest)

        best, width = builder.load(highest), WIDTH
        while width := width // 2:
            low, high = (simd.shuffle(builder, best, list(range(at, at + width))) for at in (0, width))
            best = larger(low, high)
        return builder.extract_element(best, ir.IntType(32)(0))

    real = types.float32
    return real(scores, column, types.int64, types.int64, real, real, real), emit


@compiled
def _add_blocks(
    scores: Array, tops: Array, column: Bits, first: int, stop: int, zero: float, one: float, floor: float
) -> float:
    highest = floor
    for start in range(first, stop, BLOCK):
        top = _add_block(scores, column, start, min(start + BLOCK, stop), zero, one, floor)
        tops[start // BLOCK] = top
        highest = max(highest, top)
    return highest


def add_column(scores: Array, tops: Array, column: Bits, zero: float, one: float, floor: float) -> float:
    """Add `zero` or `one` to each score according to the column, floor it, and return the highest score.

    `tops` receives the highest score in each BLOCK of users, so that later searches can skip most blocks.
    """
    if len(scores) != 8 * len(column) or len(scores) % WIDTH:
        raise ValueError(f"a column of {len(column)} bytes does not fit {len(scores)} scores")
    return max(
        over_users(len(scores), lambda first, stop: _add_blocks(scores, tops, column, first, stop, zero, one, floor))
    )


def new_scores(users: int) -> tuple[Array, Array]:
    """Zeroed scores, aligned to a cache line, and the array for each block's highest score."""
    spare = np.zeros(users + 16, np.float32)
    offset = -spare.ctypes.data % 64 // 4
    return spare[offset : offset + users], np.zeros(-(-users // BLOCK), np.float32)
