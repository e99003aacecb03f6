"""Array types, and an array that grows."""

from typing import Any

import numpy as np
from numpy.typing import DTypeLike, NDArray

Array = NDArray[Any]
Floats = NDArray[np.float64]
Ints = NDArray[np.int64]
Bits = NDArray[np.uint8]


class Growing:
    """An array that takes appends in amortised constant time."""

    def __init__(self, dtype: DTypeLike, shape: tuple[int, ...] = ()) -> None:
        self._buffer = np.empty((16, *shape), dtype)
        self._size = 0

    def __len__(self) -> int:
        return self._size

    @property
    def values(self) -> Array:
        return self._buffer[: self._size]

    def append(self, value: Any) -> None:
        self._reserve(self._size + 1)
        self._buffer[self._size] = value
        self._size += 1

    def extend(self, values: Array) -> None:
        size = self._size + len(values)
        self._reserve(size)
        self._buffer[self._size : size] = values
        self._size = size

    def drop_first(self, count: int) -> None:
        self._buffer = self.values[count:].copy()
        self._size = len(self._buffer)

    def _reserve(self, size: int) -> None:
        if size > len(self._buffer):
            larger = np.empty((size + size // 2, *self._buffer.shape[1:]), self._buffer.dtype)
            larger[: self._size] = self.values
            self._buffer = larger
