"""A cache of the columns that an event's feeds used recently, so that each column is derived once for all feeds.

Its size is the sum of what its holders ask for, up to a limit, and it is freed with the last holder. It affects speed
only.
"""

import math
import threading
from collections import OrderedDict
from typing import ClassVar
from weakref import WeakKeyDictionary, WeakValueDictionary

from tracer_service.tracing.code.keyed import Code, padded
from tracer_service.tracing.kernels.arrays import Bits

# Enough for lone-mode searches in feeds whose delays differ by up to about 300 segments. With more variants a
# column is two or three times as large, so fewer are kept: with eight, enough for about 190 segments.
_MOST_COLUMNS = 448


class ColumnWindow:
    # The memory limit, in bytes, for all of this process's caches together.
    budget = math.inf
    _open: ClassVar[WeakValueDictionary[int, "ColumnWindow"]] = WeakValueDictionary()
    _lock = threading.Lock()

    def __init__(self, code: Code) -> None:
        self._code = code
        self._columns: OrderedDict[int, Bits] = OrderedDict()
        self._depths: WeakKeyDictionary[object, int] = WeakKeyDictionary()

    @classmethod
    def of(cls, code: Code) -> "ColumnWindow":
        with cls._lock:
            return cls._open.setdefault(id(code), cls(code))

    def hold(self, holder: object, depth: int) -> None:
        """Keep room for `depth` more columns for as long as `holder` exists."""
        with self._lock:
            self._depths[holder] = depth

    def column(self, segment: int, users: int, keep: bool = True) -> Bits:
        """A segment's column for the first `users` rows.

        Pass `keep=False` when reading old segments, so that they do not evict the live ones.
        """
        size = padded(users) // 8
        with self._lock:
            column = self._columns.get(segment)
            if column is not None and column.shape[1] >= size:
                self._columns.move_to_end(segment)
                return column[:, :size]
        column = self._code.column(segment, users)
        if keep:
            self.put(segment, column)
        return column

    def put(self, segment: int, column: Bits) -> None:
        with self._lock:
            self._columns[segment] = column
            affordable = max(self.budget / len(self._open) / column.size, 1)
            most = 2 * _MOST_COLUMNS // (1 + len(column))
            depth = min(sum(self._depths.values()), most, affordable)
            while len(self._columns) > depth:
                self._columns.popitem(last=False)
