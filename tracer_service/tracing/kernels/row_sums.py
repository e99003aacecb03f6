"""A weighted sum of short rows that stays in one vector register. Numba's own loop would store it after every row."""

from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils

from tracer_service.tracing.kernels import simd

WIDTH = 8


@simd.instruction
def sum_rows(
    typing: Any, table: Any, first: Any, count: Any, weights: Any, first_weight: Any, sums: Any, target: Any
) -> tuple[Any, Callable[..., Any]]:
    """Row `target` of `sums` becomes the weighted sum of `count` rows of `table`, from row `first`.

    The arrays are contiguous float64, taken flat, and a row is WIDTH long.
    """

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        row = ir.VectorType(ir.DoubleType(), WIDTH)

        def row_at(array_type: Any, array: Any, number: Any) -> Any:
            return simd.address(context, builder, array_type, array, builder.mul(number, number.type(WIDTH)), row)

        total = cgutils.alloca_once_value(builder, ir.Constant(row, None))
        with cgutils.for_range(builder, arguments[2]) as loop:
            place = builder.add(arguments[4], loop.index)
            weight = builder.load(simd.address(context, builder, weights, arguments[3], place, ir.DoubleType()))
            values = builder.load(row_at(table, arguments[0], builder.add(arguments[1], loop.index)), align=8)
            weighted = builder.fmul(values, simd.broadcast(builder, weight, WIDTH))
            builder.store(builder.fadd(builder.load(total), weighted), total)
        builder.store(builder.load(total), row_at(sums, arguments[5], arguments[6]), align=8)

    index = types.int64
    return types.void(table, index, index, weights, index, sums, index), emit
