"""The pass over all users that updates their lanes: rough 16-bit scores with a floor.

The floor makes a lane forget old steps, so it notices a pirate who starts late, and it cannot overflow downwards.
Columns are buffered and applied 16 at a time through look-up tables, which reduces memory traffic.

A plain lane holds a log-likelihood ratio as an integer. A model of turns has to add its two stakes, which is slow with
logs. Its pair of lanes therefore holds the stakes themselves, as the top 16 bits of float32s.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils

from tracer_service.tracing.kernels import simd
from tracer_service.tracing.kernels.arrays import Array, Bits, Floats, Ints
from tracer_service.tracing.kernels.compiler import compiled
from tracer_service.tracing.kernels.threads import over_users

BATCH = 16
UNITS_PER_NAT = 512
_HIGHEST_STAKE = 2.0**60
# _PIECE bytes of a column are processed at a time. The pairs of _TOGETHER users share one vector.
_PIECE, _TOGETHER = 512, 4

# A level for each lane. A tuple's length is part of its type, so each kernel is compiled for its width.
Levels = tuple[np.int16, ...]


def in_units(nats: Floats) -> Array:
    return np.rint(nats * UNITS_PER_NAT).clip(-32767, 32767).astype(np.int16)


def as_stakes(nats: Floats) -> Array:
    """Levels for the pairs' lanes. Positive floats sort like their bit patterns, so these compare as integers."""
    return (np.exp(nats).astype(np.float32).view(np.int32) >> 16).astype(np.int16)


def sweep(
    lanes: Array, pairs: Array, columns: Bits, gains: Floats, transfers: Array, levels: tuple[Array, Array]
) -> Ints:
    """Apply BATCH columns, and return the rows with a lane at its level, some of them twice.

    `gains` are shaped (BATCH, x, lanes). `transfers` are the pairs', for each half of the batch in turn.
    """
    tables = in_units(_sums_by_byte(gains)), transfers
    wanted = tuple(levels[0]), tuple(levels[1]) or None
    return np.concatenate(over_users(len(lanes), lambda *span: _sweep(lanes, pairs, columns, *tables, *wanted, *span)))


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
        level = builder.extract_value(levels, lane % levels.type.count)
        wanted = builder.insert_element(wanted, level, ir.IntType(32)(lane))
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
    typing: Any, pairs: Any, at: Any, tables: Any, patterns: Any, offset: Any, levels: Any
) -> tuple[Any, Callable[..., Any]]:
    """Apply two of `tables` to the pairs of a few users. Off air, a stake's floor is 1. True if one is at its level."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        index, width = ir.IntType(64), _TOGETHER * levels.count
        floats, words = ir.VectorType(ir.FloatType(), width), ir.VectorType(ir.IntType(32), width)

        def entry(half: int, user: int, part: int) -> Any:
            place = builder.add(arguments[4], index(8 * _PIECE * half + user))
            pattern = builder.load(simd.address(context, builder, patterns, arguments[3], place, ir.IntType(8)))
            first = builder.mul(builder.zext(pattern, index), index(2 * levels.count))
            first = builder.add(first, index((512 * half + part) * levels.count))
            factors = ir.VectorType(ir.FloatType(), levels.count)
            return builder.load(simd.address(context, builder, tables, arguments[2], first, factors), align=4)

        target = simd.address(context, builder, pairs, arguments[0], arguments[1], _shorts(width))
        halves = builder.zext(builder.load(target, align=2), words)
        stakes = builder.bitcast(builder.shl(halves, ir.Constant(words, 16)), floats)
        stakes = _larger(builder, stakes, ir.Constant(floats, [0.0, 1.0] * (width // 2)))
        for half in range(2):
            own, other = (
                simd.joined(builder, [entry(half, user, part) for user in range(_TOGETHER)]) for part in (0, 1)
            )
            swapped = simd.shuffle(builder, stakes, [lane ^ 1 for lane in range(width)])
            stakes = builder.fadd(builder.fmul(stakes, own), builder.fmul(swapped, other))
        highest = ir.Constant(floats, _HIGHEST_STAKE)
        stakes = builder.select(builder.fcmp_ordered("<", stakes, highest), stakes, highest)
        rounded = builder.add(builder.bitcast(stakes, words), ir.Constant(words, 1 << 15))
        scores = builder.trunc(builder.lshr(rounded, ir.Constant(words, 16)), _shorts(width))
        builder.store(scores, target, align=2)
        return _any_at_level(builder, scores, arguments[5])

    return types.boolean(pairs, types.int64, tables, patterns, types.int64, levels), emit


@simd.instruction
def _any_reaches(typing: Any, lanes: Any, at: Any, levels: Any) -> tuple[Any, Callable[..., Any]]:
    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        source = simd.address(context, builder, lanes, arguments[0], arguments[1], _shorts(levels.count))
        return _any_at_level(builder, builder.load(source, align=2), arguments[2])

    return types.boolean(lanes, types.int64, levels), emit


@compiled
def _transpose(columns: Bits, column: int, start: int, words: Array) -> None:
    """From a piece of eight columns to a byte for each user, with the first column in bit 0."""
    words[:] = 0
    for step in range(8):
        source, shift = columns[column + step, start:], np.uint64(56 - 8 * step)
        for byte in range(len(words)):
            words[byte] |= np.uint64(source[byte]) << shift
    for byte in range(len(words)):
        word = words[byte]
        # Mirror the 8 by 8 bits in their other diagonal, since a column has its first user in the top bit.
        for distance, mask in ((36, 0x0F0F0F0F), (18, 0x333300003333), (9, 0x55005500550055)):
            differing = (word ^ (word >> np.uint64(distance))) & np.uint64(mask)
            word ^= differing | (differing << np.uint64(distance))
        words[byte] = word


@compiled
def _sweep(
    lanes: Array,
    pairs: Array,
    columns: Bits,
    tables: Array,
    transfers: Array,
    levels: Levels,
    pair_levels: Levels | None,
    first: int,
    stop: int,
) -> Ints:
    found = [first][:0]
    words = np.empty((2, _PIECE), np.uint64)
    patterns = words.view(np.uint8)
    hits = np.empty(2 * 8 * _PIECE, np.int64)
    for start in range(first, stop, 8 * _PIECE):
        size, count = min(8 * _PIECE, stop - start), 0
        for half in range(2):
            _transpose(columns, 8 * half, start // 8, words[half, : size // 8])
        for offset in range(size):
            early, late = patterns[0, offset], 256 + patterns[1, offset]
            if _add_gains(lanes, (start + offset) * len(levels), tables, early, late, levels):
                hits[count] = start + offset
                count += 1
        if pair_levels is not None:
            for offset in range(0, size, _TOGETHER):
                if _move_stakes(pairs, (start + offset) * len(pair_levels), transfers, patterns, offset, pair_levels):
                    for user in range(start + offset, start + offset + _TOGETHER):
                        hits[count] = user
                        count += _any_reaches(pairs, user * len(pair_levels), pair_levels)
        for index in range(count):
            found.append(hits[index])
    return np.array(found, np.int64)


@compiled
def _reaching(lanes: Array, levels: Levels, first: int, stop: int) -> Ints:
    return np.array([user for user in range(first, stop) if _any_reaches(lanes, user * len(levels), levels)], np.int64)
