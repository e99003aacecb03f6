"""The universal decoder's screen: lanes over all users pick a shortlist, which plays the exact mixture.

Whether a row is shortlisted depends on its own lanes alone, never on its rank. Anything else would let
an innocent user's symbols influence who else is caught, which the proof forbids.
"""

import math

import numpy as np

from tracer_service.tracing.code.keyed import Code, padded, symbols_in
from tracer_service.tracing.history import Basis, Finding, History, Mark, Reinstatement
from tracer_service.tracing.kernels.arrays import Array, Bits, Floats, Ints
from tracer_service.tracing.schemes.base import TOLERANCE
from tracer_service.tracing.schemes.universal.game import Game
from tracer_service.tracing.schemes.universal.lanes import Lanes
from tracer_service.tracing.schemes.universal.mixture import UNCOUNTED, Mixture
from tracer_service.tracing.schemes.universal.sweep import BATCH

# Below the entry level, in nats: who is rescored after a catch, and who stays on the list.
RESCORE_MARGIN = 3.0
STAY_MARGIN = 4.0
# Users whose stakes fit the CPU's cache together.
_GROUP = 128


class UniversalScreen:
    period = BATCH

    def __init__(self, game: Game, code: Code, history: History) -> None:
        self._game, self._code, self._history = game, code, history
        self._lanes = Lanes(game.layout, padded(code.users))
        self._columns = np.zeros((BATCH, padded(code.users) // 8), np.uint8)
        self._rows = np.arange(code.users if game.entry_level <= 0 else 0)
        self._plain = _Table(game.mixture(0, 0, history.number), code, history, Basis())
        self._rescored: _Table | None = None
        self._stale = True

    def add(self, column: Bits) -> None:
        step = len(self._history)
        self._columns[(step - 1) % BATCH] = column
        self._plain.advance(column)
        if self._rescored:
            self._rescored.advance(column)
        if step % BATCH == 0:
            readings, averaged = self._history.readings(step - BATCH), self._plain.mixture.averaged[-BATCH:]
            entering = self._lanes.advance(self._columns, readings, averaged, self._levels())
            self._shortlist(self._lanes.reaching(self._levels(STAY_MARGIN), self._rows), entering)

    def notice(self, mark: Mark) -> None:
        if isinstance(mark, Finding):
            self._shortlist(self._rows, self._lanes.reaching(self._levels(RESCORE_MARGIN)))
        elif isinstance(mark, Reinstatement) and mark.fresh:
            self._plain.seat(self._plain.rows[self._plain.rows != mark.row])
            self._rescored = None
        self._stale = True

    def nominate(self, enrolled: int) -> list[tuple[int, Basis]]:
        wealth = self._wealth()
        over = self._rows[wealth >= math.exp(self._game.threshold - TOLERANCE)].tolist()
        basis = self._rescored.basis if self._rescored else Basis()
        return [(row, basis) for row in over if row < enrolled]

    def settle(self, row: int, score: float) -> None:
        """The shortlist is exact already."""

    def leaders(self, count: int, enrolled: int) -> list[tuple[int, float]]:
        wealth = self._wealth()
        known = np.flatnonzero((self._rows < enrolled) & (wealth > 0))
        best = known[np.argsort(-wealth[known], kind="stable")[:count]]
        return list(zip(self._rows[best].tolist(), np.log(wealth[best]).tolist(), strict=True))

    def arrays(self) -> dict[str, Array]:
        waiting = self._columns[: len(self._history) % BATCH]
        return self._lanes.arrays() | {"columns": waiting, "shortlist": self._rows}

    def restore(self, arrays: dict[str, Array]) -> None:
        self._lanes.restore(arrays)
        self._rows = arrays["shortlist"]
        self._columns[: len(arrays["columns"])] = arrays["columns"]

    def _levels(self, margin: float = 0.0) -> Floats:
        """Entry levels rise with ln t, so newcomers get rarer as fast as their history gets longer."""
        return self._game.entry_level + np.log1p(self._game.layout.drifts * len(self._history)) - margin

    def _shortlist(self, kept: Ints, entering: Ints) -> None:
        rows = np.union1d(kept, entering[entering < self._code.users])
        if not np.array_equal(rows, self._rows):
            self._rows, self._stale = rows, True

    def _wealth(self) -> Floats:
        """Each shortlisted user's wealth. Newcomers are caught up only now, which keeps recovery quick."""
        if self._stale:
            basis = self._game.basis(self._history)
            if basis.epoch and (self._rescored is None or self._rescored.basis != basis):
                mixture = self._game.mixture(basis.epoch, basis.since, self._history.number)
                self._rescored = _Table(mixture, self._code, self._history, basis)
            for table in filter(None, (self._plain, self._rescored)):
                table.seat(self._rows)
            self._stale = False
        return self._plain.wealth + self._rescored.wealth if self._rescored else self._plain.wealth


class _Table:
    """The users who are playing one epoch's mixture, and their stakes."""

    def __init__(self, mixture: Mixture, code: Code, history: History, basis: Basis) -> None:
        self.basis = basis
        self.rows: Ints = np.arange(0)
        self.mixture, self._code, self._history = mixture, code, history
        self._stakes, self._starts = mixture.no_stakes(0), np.arange(0)
        self._still_active = np.array([row for row, until in basis.witnesses if until is None], np.int64)
        self.mixture.begin(history.readings(), history.mixes, history.witnesses(code, basis))

    @property
    def wealth(self) -> Floats:
        return self._stakes[:, -1]

    def advance(self, column: Bits) -> None:
        step = len(self._history) - 1
        reading = self._history.readings(step)
        known = len(self._still_active)
        ones = int(symbols_in(column, self._still_active).sum()) if known else 0
        self.mixture.append(float(reading[0][0]), float(self._history.mixes[step]), known, ones)
        if len(self.rows):
            bits = symbols_in(column, self.rows)
            for row in self._history.excused():
                bits[self.rows == row] = UNCOUNTED
            self.mixture.play(self._stakes, self._starts, bits[:, None], step, reading)

    def seat(self, rows: Ints) -> None:
        """Make `rows`, which are sorted, the players: newcomers first play the whole history."""
        seated = np.isin(rows, self.rows)
        stakes = self.mixture.no_stakes(len(rows))
        stakes[seated] = self._stakes[np.searchsorted(self.rows, rows[seated])]
        starts = np.zeros(len(rows), np.int64)
        for row, start in self._history.starts.items():
            starts[rows == row] = start
        newcomers = np.flatnonzero(~seated)
        for first in range(0, len(newcomers), _GROUP):
            group = newcomers[first : first + _GROUP]
            played = self.mixture.no_stakes(len(group))
            bits = self._code.rows(rows[group].tolist(), self._history.segments)
            for row in self._history.pardons.keys() & set(rows[group].tolist()):
                bits[np.searchsorted(rows[group], row), self._history.set_aside(row)] = UNCOUNTED
            self.mixture.play(played, starts[group], bits, 0, self._history.readings())
            stakes[group] = played
        self.rows, self._stakes, self._starts = rows, stakes, starts
