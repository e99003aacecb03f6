"""The few users whose exact score is updated at every step, so that none of their threshold crossings is missed."""

import math

import numpy as np

from tracer_service.tracing.code.keyed import Code, symbols_in
from tracer_service.tracing.history.feed_history import History
from tracer_service.tracing.history.milestones import Basis, Milestone, Reinstatement
from tracer_service.tracing.kernels.arrays import Bits, Floats, Ints
from tracer_service.tracing.schemes.base import TOLERANCE
from tracer_service.tracing.schemes.universal.game import Game
from tracer_service.tracing.schemes.universal.mixture import UNCOUNTED

# Users are scored in groups of this size, so that their stakes fit in the CPU's cache.
_GROUP = 128
_NOBODY = np.empty(0, np.uint8)


class Shortlist:
    """Scores are computed only when asked for, so recovery is quick and an empty shortlist costs nothing."""

    def __init__(self, game: Game, code: Code, history: History) -> None:
        self._game, self._code, self._history = game, code, history
        self.rows: Ints = np.arange(0)
        self._weights: Floats = np.empty(0)
        # By epoch. There are at most two: the plain test's, and the latest rescoring's.
        self._tables: dict[int, _Stakes] = {}
        self._basis: Basis | None = None

    def choose(self, rows: Ints) -> None:
        """Replace the shortlist with `rows`, which must be sorted."""
        if not np.array_equal(rows, self.rows):
            self.rows, self._weights = rows, self._game.weights_of(rows, self._history.feed)
            if not len(rows):
                self._tables = {}

    def advance(self, column: Bits) -> None:
        origin = self._game.origin(self._history)
        self._tables = {epoch: table for epoch, table in self._tables.items() if table.first == origin}
        for table in self._tables.values():
            table.advance(column)

    def notice(self, milestone: Milestone) -> None:
        self._basis = None
        if isinstance(milestone, Reinstatement) and milestone.fresh and (plain := self._tables.get(0)):
            plain.track(plain.rows[plain.rows != milestone.row])
            self._tables = {0: plain}

    def nominate(self, enrolled: int) -> list[tuple[int, Basis]]:
        if not len(self.rows):
            return []
        over = self.rows[self._wealth() >= math.exp(self._game.threshold - TOLERANCE)].tolist()
        return [(row, self._current_basis()) for row in over if row < enrolled]

    def leaders(self, count: int, enrolled: int) -> list[tuple[int, float]]:
        if not len(self.rows):
            return []
        wealth = self._wealth()
        known = np.flatnonzero((self.rows < enrolled) & (wealth > 0))
        best = known[np.argsort(-wealth[known], kind="stable")[:count]]
        return list(zip(self.rows[best].tolist(), np.log(wealth[best]).tolist(), strict=True))

    def averaged(self, first: int, stop: int) -> Floats:
        """The plain test's ratios for averaging in these steps."""
        table = self._table(Basis())
        return table.mixture.averaged[first - table.first : stop - table.first]

    def _current_basis(self) -> Basis:
        self._basis = self._basis or self._game.basis(self._history)
        return self._basis

    def _table(self, basis: Basis) -> "_Stakes":
        table, origin = self._tables.get(basis.epoch), self._game.origin(self._history)
        if table is None or table.first != origin or table.basis != basis:
            table = _Stakes(self._game, self._code, self._history, basis, origin)
            self._tables = {epoch: each for epoch, each in self._tables.items() if not epoch} | {basis.epoch: table}
        return table

    def _wealth(self) -> Floats:
        basis, plain = self._current_basis(), self._table(Basis()).wealth_of(self.rows)
        return (plain + self._table(basis).wealth_of(self.rows) if basis.epoch else plain) * self._weights


class _Stakes:
    """The shortlisted users' stakes in one epoch's mixture, from the step `first`."""

    def __init__(self, game: Game, code: Code, history: History, basis: Basis, first: int) -> None:
        self.basis, self.first = basis, first
        self.rows: Ints = np.arange(0)
        self._code, self._history = code, history
        self.mixture = game.mixture(basis.epoch, basis.since, history.number, first)
        self._stakes, self._starts = self.mixture.no_stakes(0), np.arange(0)
        self._still_active = np.array([row for row, until in basis.witnesses if until is None], np.int64)
        witnesses = history.witnesses(code, basis.within(first), first)
        self.mixture.begin(history.readings(first), history.mixes(first), witnesses)

    def wealth_of(self, rows: Ints) -> Floats:
        if rows is not self.rows:
            self.track(rows)
        return self._stakes[:, -1]

    def advance(self, column: Bits) -> None:
        step = len(self._history) - 1
        reading = self._history.readings(step)
        caught = symbols_in(column, self._still_active) if len(self._still_active) else _NOBODY
        self.mixture.append(reading, self._history.mixes(step), caught)
        if len(self.rows):
            bits = symbols_in(column, self.rows)
            for row in self._history.rows_set_aside():
                bits[self.rows == row] = UNCOUNTED
            self.mixture.play(self._stakes, self._starts, bits[:, None], step, reading)

    def track(self, rows: Ints) -> None:
        """Track exactly these sorted `rows`. The stakes of new rows are computed over the steps so far."""
        history, tracked = self._history, np.isin(rows, self.rows)
        stakes = self.mixture.no_stakes(len(rows))
        stakes[tracked] = self._stakes[np.searchsorted(self.rows, rows[tracked])]
        starts = np.zeros(len(rows), np.int64)
        for row, start in history.starts.items():
            starts[rows == row] = start
        newcomers = np.flatnonzero(~tracked)
        for first in range(0, len(newcomers), _GROUP):
            group = newcomers[first : first + _GROUP]
            played = self.mixture.no_stakes(len(group))
            bits = self._code.rows(rows[group].tolist(), history.segments_of(self.first))
            for row in history.pardons.keys() & set(rows[group].tolist()):
                bits[np.searchsorted(rows[group], row), history.set_aside(row, self.first)] = UNCOUNTED
            self.mixture.play(played, starts[group], bits, self.first, history.readings(self.first))
            stakes[group] = played
        self.rows, self._stakes, self._starts = rows, stakes, starts
