"""The pass over all users that keeps their lanes: rough scores of 16 bits each, with a floor.

The floor makes a lane forget, so it follows late starters and never overflows with time. Columns are
saved up and applied 16 at once through look-up tables, so each user's bytes are touched rarely.

A plain lane holds a log-likelihood as an integer. A model of turns adds its two stakes, which logs cannot
do, so its pair of lanes holds the stakes themselves, as the top halves of float32s.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils

from tracer_service.tracing.kernels import simd
from tracer_service.tracing.kernels.arrays import Array, Bits, Floats, Ints, compiled
from tracer_service.tracing.kernels.threads import over_users

BATCH = 16
UNITS_PER_NAT = 512
_HIGHEST_STAKE = 2.0**60
_PIECE = 512
# Each bit of a byte moved to the bottom of a byte of its own, top bit first.
_SPREAD = np.unpackbits(np.arange(256, dtype=np.uint8)).view(np.uint64)

# A level for each lane. A tuple's length is part of its type, so each kernel is compiled for its width.
Levels = tuple[np.int16, ...]


def in_units(nats: Floats) -> Array:
    return np.rint(nats * UNITS_PER_NAT).clip(-32767, 32767).astype(np.int16)


def as_stakes(nats: Floats) -> Array:
    """Positive floats are in the same order as their bits, so these compare like the plain lanes."""
    return (np.exp(nats).astype(np.float32).view(np.int32) >> 16).astype(np.int16)


def sweep(lanes: Array, columns: Bits, gains: Floats, transfers: Array | None, levels: Array) -> Ints:
    """Apply BATCH columns, and return the rows with a lane at its level.

    `gains` are the plain lanes', shaped (BATCH, x, lanes). `transfers` are those of the pairs, which come last
    in a user's row, for each half of the batch in turn.
    """
    tables, plain = in_units(_sums_by_byte(gains)), gains.shape[2]
    split = tuple(levels[:plain]), tuple(levels[plain:]) or None
    return np.concatenate(
        over_users(len(lanes), lambda *span: _sweep(lanes, columns, tables, transfers, *split, *span))
    )


def reaching(lanes: Array, levels: Array) -> Ints:
    return np.concatenate(over_users(len(lanes), lambda *span: _reaching(lanes, tuple(levels), *span)))


@compiled
def _sums_by_byte(gains: Floats) -> Floats:
    """For each half of the batch, the summed gain of every pattern of eight symbols (first in bit 0)."""
    sums = np.zeros((2, 256, gains.shape[2]))
    for step in range(BATCH):
        table, filled = sums[step // 8], 1 << step % 8
        for pattern in range(filled):
            for lane in range(gains.shape[2]):
                table[filled + pattern, lane] = table[pattern, lane] + gains[step, 1, lane]
                table[pattern, lane] += gains[step, 0, lane]
    return sums


def _shorts(width: int) -> Any:
    return ir.VectorType(ir.IntType(16), width)


def _larger(builder: Any, left: Any, right: Any) -> Any:
    compare = builder.icmp_signed if isinstance(left.type.element, ir.IntType) else builder.fcmp_ordered
    return builder.select(compare(">", left, right), left, right)


def _any_at_level(builder: Any, scores: Any, levels: Any) -> Any:
    wanted, width = ir.Constant(scores.type, None), scores.type.count
    for lane in range(width):
        wanted = builder.insert_element(wanted, builder.extract_value(levels, lane), ir.IntType(32)(lane))
    reached = builder.bitcast(builder.icmp_signed(">=", scores, wanted), ir.IntType(width))
    return builder.icmp_unsigned("!=", reached, ir.IntType(width)(0))


@simd.instruction
def _add_gains(
    typing: Any, lanes: Any, at: Any, tables: Any, early: Any, late: Any, levels: Any
) -> tuple[Any, Callable[..., Any]]:
    """Add two rows of `tables` to the lanes from `at`, saturating and floored at zero. True if one is at its level."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        shorts = _shorts(levels.count)
        target = simd.address(context, builder, lanes, arguments[0], arguments[1], shorts)
        kind = ir.FunctionType(shorts, [shorts, shorts])
        add = cgutils.get_or_insert_function(builder.module, kind, f"llvm.sadd.sat.v{levels.count}i16")
        scores = builder.load(target, align=2)
        for entry in arguments[3:5]:
            first = builder.mul(entry, entry.type(levels.count))
            gain = builder.load(simd.address(context, builder, tables, arguments[2], first, shorts), align=2)
            scores = _larger(builder, builder.call(add, [scores, gain]), ir.Constant(shorts, None))
        builder.store(scores, target, align=2)
        return _any_at_level(builder, scores, arguments[5])

    return types.boolean(lanes, types.int64, tables, types.int64, types.int64, levels), emit


@simd.instruction
def _move_stakes(
    typing: Any, lanes: Any, at: Any, tables: Any, early: Any, late: Any, levels: Any
) -> tuple[Any, Callable[..., Any]]:
    """Apply two of `tables` to the pairs from `at`. Off air, a stake's floor is 1. True if one is at its level."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        width = levels.count
        floats, words = ir.VectorType(ir.FloatType(), width), ir.VectorType(ir.IntType(32), width)
        target = simd.address(context, builder, lanes, arguments[0], arguments[1], _shorts(width))
        halves = builder.zext(builder.load(target, align=2), words)
        stakes = builder.bitcast(builder.shl(halves, ir.Constant(words, 16)), floats)
        stakes = _larger(builder, stakes, ir.Constant(floats, [0.0, 1.0] * (width // 2)))
        for entry in arguments[3:5]:
            first = builder.mul(entry, entry.type(2 * width))
            own, other = (
                builder.load(simd.address(context, builder, tables, arguments[2], start, floats), align=4)
                for start in (first, builder.add(first, entry.type(width)))
            )
            swapped = simd.shuffle(builder, stakes, [lane ^ 1 for lane in range(width)])
            stakes = builder.fadd(builder.fmul(stakes, own), builder.fmul(swapped, other))
        highest = ir.Constant(floats, _HIGHEST_STAKE)
        stakes = builder.select(builder.fcmp_ordered("<", stakes, highest), stakes, highest)
        rounded = builder.add(builder.bitcast(stakes, words), ir.Constant(words, 1 << 15))
        scores = builder.trunc(builder.lshr(rounded, ir.Constant(words, 16)), _shorts(width))
        builder.store(scores, target, align=2)
        return _any_at_level(builder, scores, arguments[5])

    return types.boolean(lanes, types.int64, tables, types.int64, types.int64, levels), emit


@simd.instruction
def _any_reaches(typing: Any, lanes: Any, at: Any, levels: Any) -> tuple[Any, Callable[..., Any]]:
    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        source = simd.address(context, builder, lanes, arguments[0], arguments[1], _shorts(levels.count))
        return _any_at_level(builder, builder.load(source, align=2), arguments[2])

    return types.boolean(lanes, types.int64, levels), emit


@compiled
def _sweep(
    lanes: Array,
    columns: Bits,
    tables: Array,
    transfers: Array | None,
    levels: Levels,
    pair_levels: Levels | None,
    first: int,
    stop: int,
) -> Ints:
    found = [first][:0]
    words = np.empty((2, _PIECE), np.uint64)
    patterns = words.view(np.uint8)
    hits = np.empty(8 * _PIECE, np.int64)
    for start in range(first // 8, stop // 8, _PIECE):
        size = min(_PIECE, stop // 8 - start)
        words[:] = 0
        for step in range(BATCH):
            half, shift, source = words[step // 8], np.uint64(step % 8), columns[step, start : start + size]
            for byte in range(size):
                half[byte] |= _SPREAD[source[byte]] << shift
        count = 0
        for offset in range(8 * size):
            user, early, late = 8 * start + offset, patterns[0, offset], 256 + patterns[1, offset]
            hit = _add_gains(lanes, user * lanes.shape[1], tables, early, late, levels)
            if pair_levels is not None:
                hit |= _move_stakes(lanes, user * lanes.shape[1] + len(levels), transfers, early, late, pair_levels)
            if hit:
                hits[count] = user
                count += 1
        for index in range(count):
            found.append(hits[index])
    return np.array(found, np.int64)


@compiled
def _reaching(lanes: Array, levels: Levels, first: int, stop: int) -> Ints:
    return np.array([user for user in range(first, stop) if _any_reaches(lanes, user * len(levels), levels)], np.int64)
