"""Glue for writing short loops directly as LLVM vector instructions.

Numba's auto-vectoriser leaves bit unpacking, float maxima and saturating sums scalar. LLVM's
vector types are portable: each CPU gets the widest instructions it has.
"""

from collections.abc import Callable
from typing import Any, cast

from llvmlite import ir
from numba.extending import intrinsic


def instruction(definition: Callable[..., Any]) -> Callable[..., Any]:
    """Declare a function, callable from compiled code only, whose body emits LLVM."""
    return cast(Callable[..., Any], intrinsic(definition))


def address(context: Any, builder: Any, array_type: Any, array: Any, index: Any, pointee: Any) -> Any:
    """The address of a contiguous array's flat element `index`, as a pointer to `pointee`."""
    data = context.make_array(array_type)(context, builder, array).data
    return builder.bitcast(builder.gep(data, [index]), pointee.as_pointer())


def shuffle(builder: Any, vector: Any, order: list[int]) -> Any:
    return builder.shuffle_vector(vector, vector, ir.Constant(ir.VectorType(ir.IntType(32), len(order)), order))


def joined(builder: Any, vectors: list[Any]) -> Any:
    """One vector from several of one width. Their number is a power of two."""
    if len(vectors) == 1:
        return vectors[0]
    low, high = joined(builder, vectors[: len(vectors) // 2]), joined(builder, vectors[len(vectors) // 2 :])
    width = 2 * low.type.count
    return builder.shuffle_vector(low, high, ir.Constant(ir.VectorType(ir.IntType(32), width), list(range(width))))


def broadcast(builder: Any, value: Any, width: int) -> Any:
    empty = ir.Constant(ir.VectorType(value.type, width), None)
    return shuffle(builder, builder.insert_element(empty, value, ir.IntType(32)(0)), [0] * width)


def top_bit_first(width: int) -> list[int]:
    """For each user, the bit of a little-endian word that holds their symbol in a packed column."""
    return [user ^ 7 for user in range(width)]
