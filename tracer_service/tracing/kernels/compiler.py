"""How a kernel is compiled."""

from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba

Function = TypeVar("Function", bound=Callable[..., Any])
# Kernels that could not be cached, because Numba found no writable folder.
uncached: list[str] = []


def compiled(function: Function) -> Function:
    """Compile with Numba, releasing the GIL so that scoring never holds up the event loop."""
    # "reassoc" lets sums be reordered and so vectorised. Full fastmath would break infinite scores.
    kernel = numba.njit(nogil=True, error_model="numpy", fastmath={"reassoc"})(function)
    try:
        kernel.enable_caching()
    except RuntimeError:
        uncached.append(function.__name__)
    return cast(Function, kernel)
