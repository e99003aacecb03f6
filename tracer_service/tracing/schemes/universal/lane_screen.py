"""The screen for coalitions. It keeps rough scores (lanes) for every user, and shortlists those who reach a level.

Whether a row is shortlisted depends only on its own lanes, never on its rank. Otherwise an innocent user's symbols
could influence who else is caught, which would break the proof.
"""

import numpy as np

from tracer_service.tracing.code.column_window import ColumnWindow
from tracer_service.tracing.code.keyed import Code, holders_in, padded
from tracer_service.tracing.history.feed_history import History
from tracer_service.tracing.history.milestones import Basis, Finding, Milestone
from tracer_service.tracing.kernels.arrays import Array, Bits, Floats, Ints
from tracer_service.tracing.schemes.universal.game import Game
from tracer_service.tracing.schemes.universal.lanes import Lanes
from tracer_service.tracing.schemes.universal.shortlist import Shortlist
from tracer_service.tracing.schemes.universal.sweep import BATCH
from tracer_service.tracing.theory.readings import asked

# Nats below the entry level. Users within RESCORE_MARGIN are shortlisted after a catch, and shortlisted users stay
# while they are within STAY_MARGIN.
RESCORE_MARGIN = 3.0
STAY_MARGIN = 4.0
# New lanes first process this many of the steps before their creation.
CATCH_UP = 512


class LaneScreen:
    period = BATCH

    def __init__(self, game: Game, code: Code, history: History) -> None:
        self._game, self._code, self._history = game, code, history
        self._lanes = Lanes(game.layout, padded(self._users))
        self._columns = np.zeros((BATCH, padded(self._users) // 8), np.uint8)
        self._shortlist = Shortlist(game, code, history)
        if self._entry_level <= 0:
            self._shortlist.choose(np.arange(self._users))
        self._taken = max(len(history) - CATCH_UP, 0) // BATCH * BATCH

    def add(self, column: Bits) -> None:
        history = self._history
        if missing := column.shape[1] - self._columns.shape[1]:
            self._lanes.grow(8 * column.shape[1])
            self._columns = np.pad(self._columns, ((0, 0), (0, missing)))
        self._shortlist.advance(column)
        if missed := history.segments_of(self._taken, len(history) - 1).tolist():
            window = ColumnWindow.of(self._code)
            for segment in missed:
                self._take(window.column(segment, self._users, keep=False))
            if history.epoch:
                self._add_for_rescoring()
        self._take(column)

    def notice(self, milestone: Milestone) -> None:
        self._shortlist.notice(milestone)
        if isinstance(milestone, Finding):
            self._add_for_rescoring()

    def nominate(self, enrolled: int) -> list[tuple[int, Basis]]:
        return self._shortlist.nominate(enrolled)

    def settle(self, row: int, score: float) -> None:
        """Nothing to do, because the shortlist's scores are already exact."""

    def leaders(self, count: int, enrolled: int) -> list[tuple[int, float]]:
        return self._shortlist.leaders(count, enrolled)

    def arrays(self) -> dict[str, Array]:
        waiting = self._columns[: self._taken % BATCH]
        return self._lanes.arrays() | {"columns": waiting, "shortlist": self._shortlist.rows}

    def restore(self, arrays: dict[str, Array]) -> None:
        self._lanes.restore(arrays)
        self._shortlist.choose(arrays["shortlist"])
        self._columns = np.pad(arrays["columns"], ((0, BATCH - len(arrays["columns"])), (0, 0)))
        self._taken = len(self._history)

    @property
    def _users(self) -> int:
        return self._history.users(self._code.users)

    @property
    def _entry_level(self) -> float:
        return self._game.entry_level(self._history.users(self._game.users))

    def _take(self, column: Bits) -> None:
        [variant] = asked(self._history.readings(self._taken, self._taken + 1)).tolist()
        self._columns[self._taken % BATCH] = holders_in(column, variant)
        self._taken += 1
        if self._taken % BATCH == 0:
            batch = self._taken - BATCH, self._taken
            readings, averaged = self._history.readings(*batch), self._shortlist.averaged(*batch)
            entering = self._lanes.advance(self._columns, readings, averaged, self._levels())
            self._choose(self._lanes.reaching(self._levels(STAY_MARGIN), self._shortlist.rows), entering)

    def _add_for_rescoring(self) -> None:
        self._choose(self._shortlist.rows, self._lanes.reaching(self._levels(RESCORE_MARGIN)))

    def _levels(self, margin: float = 0.0) -> Floats:
        """Each lane's entry level. It rises with ln t, because shortlisting a user costs a replay of t steps."""
        return self._entry_level + np.log1p(self._game.layout.drifts * self._taken) - margin

    def _choose(self, kept: Ints, entering: Ints) -> None:
        self._shortlist.choose(np.union1d(kept, entering[entering < self._users]))
