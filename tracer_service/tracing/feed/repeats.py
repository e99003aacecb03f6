"""Which segment numbers a feed has had, and whether a repeat is the same message or a new reading.

A detector whose numbers jump back reuses them for other pictures. Half of those contradict the first symbol,
which a redelivery never does. Only a redelivery that straddles the jump can be taken for new readings.
"""

from tracer_service.tracing.feed.record import ERASURE

# A repeat that agrees is still a new reading if, since its first, so many numbers just before it were contradicted.
_CONFLICTS, _JUST_BEFORE = 2, 16
_PAGE = 256


class Seen:
    def __init__(self) -> None:
        # A byte per segment, in pages, so that a huge segment number allocates nothing huge.
        self._pages: dict[int, bytearray] = {}
        self._read_again: set[int] = set()
        # Each number that was contradicted, with the highest that the feed had reached by then.
        self._contradicted: dict[int, int] = {}
        self._highest = -1

    def first_symbol(self, segment: int) -> int | None:
        page = self._pages.get(segment // _PAGE)
        return page[segment % _PAGE] - 1 if page and page[segment % _PAGE] else None

    def is_new_reading(self, segment: int, symbol: int | None) -> bool:
        """For a repeat. A number is read anew once at most, so that redelivering that changes nothing either."""
        if symbol is None or segment in self._read_again:
            return False
        if symbol != self.first_symbol(segment):
            return True
        reached = (self._contradicted.get(earlier, -1) for earlier in range(segment - _JUST_BEFORE, segment))
        return sum(highest >= segment for highest in reached) >= _CONFLICTS

    def note(self, segment: int, symbol: int) -> None:
        """Take an entry of the journal."""
        first = self.first_symbol(segment)
        if first is None or first == ERASURE:
            self._pages.setdefault(segment // _PAGE, bytearray(_PAGE))[segment % _PAGE] = symbol + 1
            self._highest = max(self._highest, segment)
            return
        self._read_again.add(segment)
        if symbol != first:
            self._contradicted[segment] = self._highest
