"""Who holds how much of the memory that a replica may use for scores."""

from collections.abc import Hashable

from tracer_service.tracing.code.column_window import ColumnWindow

# The windows of columns take what is left, and this share on top if that is less: every feed is slow without them.
_FOR_COLUMNS = 1 / 8


class Memory:
    def __init__(self, limit: int) -> None:
        self._limit = self.free = limit
        self._held: dict[Hashable, int] = {}

    def held_by(self, holder: Hashable) -> int:
        return self._held.get(holder, 0)

    def hold(self, holder: Hashable, size: int) -> bool:
        """In place of what it held. False, with nothing changed, if that does not fit."""
        if (more := size - self.held_by(holder)) > self.free:
            return False
        self._held[holder] = size
        self.free -= more
        ColumnWindow.budget = max(self.free, self._limit * _FOR_COLUMNS)
        return True

    def release(self, holder: Hashable) -> None:
        self.hold(holder, 0)
        del self._held[holder]
