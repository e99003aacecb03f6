"""The cheap screen over all users: 24 log-likelihood scores in 16 bits each, floored at zero.

The floor makes a lane forget, so it follows late starters and never overflows with time. Columns are
saved up and applied 16 at once through look-up tables, so the 48 bytes per user are touched rarely.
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
from tracer_service.tracing.schemes.universal.mixture import likelihood_ratios

LANES = 24
BATCH = 16
UNITS_PER_NAT = 512
BYTES_PER_USER = 2 * LANES + BATCH // 8
_PIECE = 512
# Each bit of a byte moved to the bottom of a byte of its own, top bit first.
_SPREAD = np.unpackbits(np.arange(256, dtype=np.uint8)).view(np.uint64)


def in_units(nats: Floats) -> Array:
    return np.rint(nats * UNITS_PER_NAT).clip(-32767, 32767).astype(np.int16)


def sweep(lanes: Array, columns: Bits, gains: Floats, levels: Array) -> Ints:
    """Apply BATCH columns, with `gains` shaped (BATCH, x, LANES); return the rows with a lane at its level."""
    tables = in_units(_sums_by_byte(gains))
    return np.concatenate(over_users(len(lanes), lambda *span: _sweep(lanes, columns, tables, levels, *span)))


def reaching(lanes: Array, levels: Array) -> Ints:
    return np.concatenate(over_users(len(lanes), lambda *span: _reaching(lanes, levels, *span)))


@compiled
def log_ratios(chances: Floats, biases: Floats, symbols: Bits, confidences: Floats) -> Floats:
    ratios = np.empty_like(chances)
    for step in range(len(biases)):
        likelihood_ratios(chances[step], biases[step], symbols[step], confidences[step], ratios[step])
    return np.log(ratios)


@compiled
def _sums_by_byte(gains: Floats) -> Floats:
    """For each half of the batch, the summed gain of every pattern of eight symbols (first in bit 0)."""
    sums = np.zeros((2, 256, LANES))
    for step in range(BATCH):
        table, filled = sums[step // 8], 1 << step % 8
        for pattern in range(filled):
            for lane in range(LANES):
                table[filled + pattern, lane] = table[pattern, lane] + gains[step, 1, lane]
                table[pattern, lane] += gains[step, 0, lane]
    return sums


def _vector_at(context: Any, builder: Any, array_type: Any, array: Any, row: Any) -> Any:
    first = builder.mul(row, ir.IntType(64)(LANES))
    return simd.address(context, builder, array_type, array, first, ir.VectorType(ir.IntType(16), LANES))


@simd.instruction
def _add_row(typing: Any, lanes: Any, user: Any, tables: Any, entry: Any) -> tuple[Any, Callable[..., Any]]:
    """lanes[user] = max(lanes[user] + tables[entry], 0), saturating."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        target = _vector_at(context, builder, lanes, *arguments[:2])
        gain = builder.load(_vector_at(context, builder, tables, *arguments[2:]), align=2)
        kind = ir.FunctionType(gain.type, [gain.type, gain.type])
        add = cgutils.get_or_insert_function(builder.module, kind, f"llvm.sadd.sat.v{LANES}i16")
        total, zero = builder.call(add, [builder.load(target, align=2), gain]), ir.Constant(gain.type, None)
        builder.store(builder.select(builder.icmp_signed(">", total, zero), total, zero), target, align=2)

    return types.void(lanes, types.int64, tables, types.int64), emit


@simd.instruction
def _any_reaches(typing: Any, lanes: Any, user: Any, levels: Any) -> tuple[Any, Callable[..., Any]]:
    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        scores = builder.load(_vector_at(context, builder, lanes, *arguments[:2]), align=2)
        wanted = builder.load(_vector_at(context, builder, levels, arguments[2], ir.IntType(64)(0)), align=2)
        reached = builder.bitcast(builder.icmp_signed(">=", scores, wanted), ir.IntType(LANES))
        return builder.icmp_unsigned("!=", reached, ir.IntType(LANES)(0))

    return types.boolean(lanes, types.int64, levels), emit


@compiled
def _sweep(lanes: Array, columns: Bits, tables: Array, levels: Array, first: int, stop: int) -> Ints:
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
            user = 8 * start + offset
            _add_row(lanes, user, tables, patterns[0, offset])
            _add_row(lanes, user, tables, 256 + patterns[1, offset])
            if _any_reaches(lanes, user, levels):
                hits[count] = user
                count += 1
        for hit in range(count):
            found.append(hits[hit])
    return np.array(found, np.int64)


@compiled
def _reaching(lanes: Array, levels: Array, first: int, stop: int) -> Ints:
    return np.array([user for user in range(first, stop) if _any_reaches(lanes, user, levels)], np.int64)
