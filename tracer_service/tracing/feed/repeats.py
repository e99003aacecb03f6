"""Which segment numbers a feed has had, and whether a repeat is the same message or a new reading.

A detector whose numbers jump back reuses them for other pictures. Half of those contradict the first symbol,
which a redelivery never does. Only a redelivery that straddles the jump can be taken for new readings.
"""

import zlib
from base64 import b64decode, b64encode
from bisect import bisect_right
from typing import Any

import numpy as np

from tracer_service.tracing.feed.record import ERASURE

# Stands for the first symbol of a number that was used long ago.
FORGOTTEN = 3
# A repeat that agrees is still a new reading if, since its first, so many numbers just before it were contradicted.
_CONFLICTS, _JUST_BEFORE = 2, 16
_PAGE = 256
_MOST_RUNS = 256


class Seen:
    def __init__(self) -> None:
        # A byte per segment, in pages, so that a huge segment number allocates nothing huge.
        self._pages: dict[int, bytearray] = {}
        # The first so many pages are from before this chapter.
        self._older = 0
        # The starts and stops, in turn, of the runs of numbers whose pages are gone.
        self._runs: list[int] = []
        self._read_again: set[int] = set()
        # Each number that was contradicted, with the highest that the feed had reached by then.
        self._contradicted: dict[int, int] = {}
        self._highest = -1

    def first_symbol(self, segment: int) -> int | None:
        page = self._pages.get(segment // _PAGE)
        if page and page[segment % _PAGE]:
            return page[segment % _PAGE] - 1
        return FORGOTTEN if bisect_right(self._runs, segment) % 2 else None

    def is_new_reading(self, segment: int, symbol: int | None) -> bool:
        """For a repeat. A number is read anew once at most, so that redelivering that changes nothing either."""
        first = self.first_symbol(segment)
        if symbol is None or first == FORGOTTEN or segment in self._read_again:
            return False
        if symbol != first:
            return True
        reached = (self._contradicted.get(earlier, -1) for earlier in range(segment - _JUST_BEFORE, segment))
        return sum(highest >= segment for highest in reached) >= _CONFLICTS

    def note(self, segment: int, symbol: int) -> None:
        """Take an entry of the journal."""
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
        """Keep of the pages from before the last chapter only that their numbers are used."""
        runs = list(zip(self._runs[::2], self._runs[1::2], strict=True))
        for number in list(self._pages)[: self._older]:
            used = number * _PAGE + np.flatnonzero(self._pages.pop(number))
            runs.append((int(used[0]), int(used[-1]) + 1))
        self._runs, self._older = _joined(runs, position), len(self._pages)
        self._read_again = {segment for segment in self._read_again if segment // _PAGE in self._pages}
        self._contradicted = {segment: at for segment, at in self._contradicted.items() if segment in self._read_again}

    def save(self) -> dict[str, Any]:
        """As a chapter begins."""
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
    """Only the widest gaps between runs stay open, and always the one that the feed is in."""
    if not runs:
        return []
    starts, stops = np.array(sorted(runs)).T
    stops = np.maximum.accumulate(stops)
    widths = (starts[1:] - stops[:-1]).astype(np.float64)
    widths[(stops[:-1] <= position) & (position < starts[1:])] = np.inf
    widest = np.argsort(-widths, kind="stable")[:_MOST_RUNS]
    gaps = widest[widths[widest] > 0]
    return sorted(map(int, [starts[0], *stops[gaps], *starts[gaps + 1], stops[-1]]))
