"""The columns that an event's feeds have used lately, so that each is derived once for all of them.

It is as deep as its holders ask, within a limit, and goes with the last of them. Results never depend on it.
"""

import math
import threading
from collections import OrderedDict
from typing import ClassVar
from weakref import WeakKeyDictionary, WeakValueDictionary

from tracer_service.tracing.code.keyed import Code, padded
from tracer_service.tracing.kernels.arrays import Bits

# Room for a search's columns in feeds that lag by anything up to some 300 segments.
_MOST_COLUMNS = 448


class ColumnWindow:
    # For all of this process's windows together.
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
        with self._lock:
            self._depths[holder] = depth

    def column(self, segment: int, users: int, keep: bool = True) -> Bits:
        """For the first `users` rows. A pass over old segments should not `keep` them in place of live ones."""
        size = padded(users) // 8
        with self._lock:
            column = self._columns.get(segment)
            if column is not None and len(column) >= size:
                self._columns.move_to_end(segment)
                return column[:size]
        column = self._code.column(segment, users)
        if keep:
            self.put(segment, column)
        return column

    def put(self, segment: int, column: Bits) -> None:
        with self._lock:
            self._columns[segment] = column
            affordable = max(self.budget / len(self._open) / len(column), 1)
            depth = min(sum(self._depths.values()), _MOST_COLUMNS, affordable)
            while len(self._columns) > depth:
                self._columns.popitem(last=False)
