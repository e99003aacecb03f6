"""The screen for a feed with a single source. It keeps nothing per user.

At intervals, it shortlists the rows that are within a few mismatches of the latest symbols. The number of mismatches
allowed depends only on those symbols and their biases, so no user's row affects whether another is shortlisted. Its
whole state can be derived from the history.
"""

import numpy as np

from tracer_service.tracing.code.column_window import ColumnWindow
from tracer_service.tracing.code.keyed import Code, planes_for
from tracer_service.tracing.history.feed_history import History
from tracer_service.tracing.history.milestones import Basis, Milestone
from tracer_service.tracing.kernels.arrays import Array, Bits, Floats, Ints
from tracer_service.tracing.kernels.compiler import compiled
from tracer_service.tracing.kernels.near_rows import MOST_MISMATCHES, near_rows
from tracer_service.tracing.schemes.universal.game import Game
from tracer_service.tracing.schemes.universal.shortlist import Shortlist
from tracer_service.tracing.theory.readings import as_bits

# A search runs every EVERY steps, over the last DEPTH steps. The rows that it finds stay shortlisted for DEPTH steps.
# A symbol of two or three bits says that much more, so its searches look back a half or a third as far.
EVERY, DEPTH = 16, 96
# A search is strict enough that about this many innocent users match by chance.
_EXPECTED_INNOCENTS = 3
# A search reads whole columns until only this share of users still matches.
_REMAINING_SHARE = 1e-4


class LoneScreen:
    period = 1

    def __init__(self, game: Game, code: Code, history: History) -> None:
        self._game, self._code, self._history = game, code, history
        self._shortlist = Shortlist(game, code, history)
        self._window = ColumnWindow.of(code)
        self._depth = DEPTH // planes_for(code.variants)
        self._window.hold(self, self._depth)
        self._found: dict[int, Ints] = {}
        self._searches = range(0)

    def add(self, column: Bits) -> None:
        self._shortlist.advance(column)

    def notice(self, milestone: Milestone) -> None:
        self._shortlist.notice(milestone)

    def nominate(self, enrolled: int) -> list[tuple[int, Basis]]:
        return self._current().nominate(enrolled)

    def settle(self, row: int, score: float) -> None:
        """Nothing to do, because the shortlist's scores are already exact."""

    def leaders(self, count: int, enrolled: int) -> list[tuple[int, float]]:
        return self._current().leaders(count, enrolled)

    def arrays(self) -> dict[str, Array]:
        return {}

    def restore(self, arrays: dict[str, Array]) -> None:
        """There is nothing to restore."""

    def _current(self) -> Shortlist:
        """The shortlist, after running any searches that are due.

        Searches from before the latest catch are dropped, since that source is gone. So are those from before the event
        grew, since repeating them after a restart would find other rows.
        """
        history = self._history
        first = max(history.since, history.grown, len(history) - self._depth)
        searches = range(first // EVERY * EVERY + EVERY, len(history) + 1, EVERY)
        if searches != self._searches:
            self._found = {step: self._found[step] if step in self._found else self._search(step) for step in searches}
            self._searches = searches
            self._shortlist.choose(np.unique(np.concatenate([np.arange(0), *self._found.values()])))
        return self._shortlist

    def _search(self, step: int) -> Ints:
        history = self._history
        span = max(history.since, step - self._depth), step
        _, symbols, confidences = readings = history.readings(*span)
        biases, bits, _ = as_bits(readings)
        chances = np.where(bits, 1 - biases, biases)
        order = np.argsort(-chances, kind="stable")
        order = order[confidences[order] > 0.5]
        mismatches, full_columns = _limit(chances[order], _EXPECTED_INNOCENTS / history.users(self._game.users))
        if mismatches < 0:
            return np.arange(0)
        users = history.users(self._code.users)
        columns = [self._window.column(segment, users) for segment in history.segments_of(*span)[order].tolist()]
        rows = near_rows(columns, symbols[order], mismatches, full_columns)
        return rows[rows < users]


@compiled
def _limit(chances: Floats, share: float) -> tuple[int, int]:
    """The mismatches to allow, and the number of columns to read for every user.

    `chances` are an innocent user's chances of a mismatch in each column. The limit is the highest that at most `share`
    of innocent users stay within, or -1 if there is none.
    """
    within = np.ones((len(chances) + 1, MOST_MISMATCHES + 1))
    for index, chance in enumerate(chances):
        within[index + 1] = (1 - chance) * within[index]
        within[index + 1, 1:] += chance * within[index, :-1]
    mismatches = int((within[-1] <= min(share, 0.5)).sum()) - 1
    return mismatches, min(int((within[:, mismatches] > _REMAINING_SHARE).sum()), len(chances))
