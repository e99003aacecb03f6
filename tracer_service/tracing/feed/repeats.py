"""The duplicate check: which segment numbers a feed has used, and whether a repeated number is a new reading.

Symbols are in their stored form here.

A number repeats for two reasons. A message may be redelivered, and then it has the same symbol as before. Or the
detector's numbering may have jumped back, and then the number means another picture, whose symbol often contradicts the
first. Contradictions therefore reveal a jump. A redelivery is mistaken for new readings only if it spans one.
"""

import zlib
from base64 import b64decode, b64encode
from bisect import bisect_right
from typing import Any

import numpy as np

from tracer_service.tracing.feed.record import ERASURE, FORGOTTEN

# A repeat with the same symbol still counts as a new reading if, since its number was first used, at least _CONFLICTS
# of the _JUST_BEFORE numbers before it have been contradicted.
_CONFLICTS, _JUST_BEFORE = 2, 16
_PAGE = 256
_MOST_RUNS = 256


class Seen:
    def __init__(self) -> None:
        # One byte per segment: its first symbol plus 1, or 0 if unused. Pages keep a huge segment number from
        # allocating a huge array.
        self._pages: dict[int, bytearray] = {}
        # How many of the pages existed when the current chapter began.
        self._older = 0
        # The used numbers of dropped pages, as ranges in a flat list: start, stop, start, stop...
        self._runs: list[int] = []
        self._read_again: set[int] = set()
        # For each contradicted number, the highest number that the feed had used at that time.
        self._contradicted: dict[int, int] = {}
        self._highest = -1

    def first_symbol(self, segment: int) -> int | None:
        page = self._pages.get(segment // _PAGE)
        if page and page[segment % _PAGE]:
            return page[segment % _PAGE] - 1
        return FORGOTTEN if bisect_right(self._runs, segment) % 2 else None

    def is_new_reading(self, segment: int, symbol: int) -> bool:
        """Whether this repeated number is a new reading rather than a redelivery.

        Each number can be a new reading only once, so that redelivering the new reading changes nothing either.
        """
        first = self.first_symbol(segment)
        if symbol == ERASURE or first == FORGOTTEN or segment in self._read_again:
            return False
        if symbol != first:
            return True
        reached = (self._contradicted.get(earlier, -1) for earlier in range(segment - _JUST_BEFORE, segment))
        return sum(highest >= segment for highest in reached) >= _CONFLICTS

    def note(self, segment: int, symbol: int) -> None:
        """Record one journal entry."""
        first = self.first_symbol(segment)
        if first is None or first == ERASURE:
            if segment // _PAGE not in self._pages:
                self._pages[segment // _PAGE] = bytearray(_PAGE)
            self._pages[segment // _PAGE][segment % _PAGE] = symbol + 1
            self._highest = max(self._highest, segment)
            return
        self._read_again.add(segment)
        if symbol != first:
            self._contradicted[segment] = self._highest

    def begin_chapter(self, position: int) -> None:
        """Bound the memory: reduce pages from before the last chapter to ranges of used numbers."""
        runs = list(zip(self._runs[::2], self._runs[1::2], strict=True))
        for number in list(self._pages)[: self._older]:
            used = number * _PAGE + np.flatnonzero(self._pages.pop(number))
            runs.append((int(used[0]), int(used[-1]) + 1))
        self._runs, self._older = _joined(runs, position), len(self._pages)
        self._read_again = {segment for segment in self._read_again if segment // _PAGE in self._pages}
        self._contradicted = {segment: at for segment, at in self._contradicted.items() if segment in self._read_again}

    def save(self) -> dict[str, Any]:
        """The state as JSON values. Call it right after `begin_chapter`, as `load` assumes."""
        return {
            "pages": list(self._pages),
            "symbols": b64encode(zlib.compress(b"".join(self._pages.values()), 1)).decode(),
            "runs": self._runs,
            "read_again": sorted(self._read_again),
            "contradicted": list(self._contradicted.items()),
            "highest": self._highest,
        }

    def load(self, saved: dict[str, Any]) -> None:
        symbols = bytearray(zlib.decompress(b64decode(saved["symbols"])))
        self._pages = {number: symbols[at * _PAGE : (at + 1) * _PAGE] for at, number in enumerate(saved["pages"])}
        self._older, self._runs, self._highest = len(self._pages), saved["runs"], saved["highest"]
        self._read_again, self._contradicted = set(saved["read_again"]), dict(saved["contradicted"])


def _joined(runs: list[tuple[int, int]], position: int) -> list[int]:
    """Merge the ranges into a flat list of bounded length. Numbers in a gap that is closed count as used.

    Only the _MOST_RUNS widest gaps stay open. The gap around `position` always does, since the feed is about to use it.
    """
    if not runs:
        return []
    starts, stops = np.array(sorted(runs)).T
    stops = np.maximum.accumulate(stops)
    widths = (starts[1:] - stops[:-1]).astype(np.float64)
    widths[(stops[:-1] <= position) & (position < starts[1:])] = np.inf
    widest = np.argsort(-widths, kind="stable")[:_MOST_RUNS]
    gaps = widest[widths[widest] > 0]
    return sorted(map(int, [starts[0], *stops[gaps], *starts[gaps + 1], stops[-1]]))
