"""The state that results from a feed's milestones. It can be saved, so that old milestones need not be read again.

docs/background/architecture.md lists what each milestone changes.
"""

from base64 import b64decode, b64encode
from dataclasses import astuple
from typing import Any

import numpy as np

from tracer_service.tracing.history.milestones import (
    Changed,
    CutOff,
    Demoted,
    Finding,
    Milestone,
    NewChapter,
    Promoted,
    Reinstatement,
    SetAside,
    TaintLifted,
)
from tracer_service.tracing.kernels.arrays import Ints
from tracer_service.tracing.settings import MAX_COLLUDERS

# These attribute names are also keys of the stored state, so renaming one changes the data format.
_PLAIN = ("epoch", "since", "tainted_through", "changes", "grown", "promoted", "demoted", "had_lanes", "horizon")
_BY_ROW = ("starts", "pardon_counts", "caught")


class MilestoneState:
    def __init__(self) -> None:
        # The number of findings so far, and the step of the latest one.
        self.epoch = self.since = 0
        # Each accused row's finding, or None if the finding is from before the horizon.
        self.accused: dict[int, Finding | None] = {}
        # The step at which each row was cut off.
        self.cut_off: dict[int, int] = {}
        # Rows that were accused before the horizon and are cut off. To save memory, they are moved out of `accused` and
        # `cut_off` into this sorted array.
        self._archived: Ints = np.arange(0)
        # For each pardoned row: the step at which its test restarted, its number of pardons, and its excluded segments.
        self.starts: dict[int, int] = {}
        self.pardon_counts: dict[int, int] = {}
        self.pardons: dict[int, list[SetAside]] = {}
        # The most recently accused rows, oldest first, each with the step at which it stopped contributing or None.
        # Other users' scores are conditioned on them.
        self.caught: dict[int, int | None] = {}
        self.tainted_through = -1
        # The settings changed since the event's creation, and the step at which `users` last changed.
        self.changes: dict[str, Any] = {}
        self.grown = 0
        # Three steps: when the current lanes started (None in lone mode), the latest Demoted milestone, and when the
        # feed last gave up lanes.
        self.promoted: int | None = None
        self.demoted = 0
        self.had_lanes: int | None = None
        self.horizon = 0

    def users(self, at_creation: int) -> int:
        return int(self.changes.get("users", at_creation))

    def is_accused(self, row: int) -> bool:
        return row in self.accused or self._is_archived(row)

    def is_cut_off(self, row: int) -> bool:
        return row in self.cut_off or self._is_archived(row)

    def apply(self, milestone: Milestone) -> None:
        match milestone:
            case Finding(row=row):
                self.epoch, self.since = self.epoch + 1, milestone.step
                self.accused[row] = milestone
                self.caught.pop(row, None)
                self.caught[row] = self.cut_off.get(row)
                if len(self.caught) > 2 * MAX_COLLUDERS:
                    del self.caught[next(iter(self.caught))]
            case CutOff(row=row):
                self.cut_off[row] = milestone.step
                self.tainted_through = max(self.tainted_through, milestone.tainted_through)
                self._stop_contributing(row, milestone.step)
            case Reinstatement():
                self._reinstate(milestone)
            case SetAside(row=row):
                self.pardons.setdefault(row, []).append(milestone)
            case TaintLifted():
                self.tainted_through = min(self.tainted_through, milestone.tainted_through)
            case Changed():
                self.changes = self.changes | milestone.settings
                self.grown = milestone.step if "users" in milestone.settings else self.grown
            case Promoted():
                self.promoted = milestone.step
            case Demoted():
                self.had_lanes = self.had_lanes if self.promoted is None else milestone.step
                self.promoted, self.demoted = None, milestone.step
            case NewChapter():
                self.horizon = milestone.horizon
                self._archive(
                    [row for row, found in self.accused.items() if not found or found.step < milestone.horizon]
                )

    def save(self) -> dict[str, Any]:
        """The state as JSON values. Findings are not saved, only which rows are accused."""
        gone = [row for row in self.accused if row in self.cut_off]
        rows = np.union1d(self._archived, gone).astype("<u4")
        return {
            **{name: getattr(self, name) for name in _PLAIN},
            **{name: list(getattr(self, name).items()) for name in _BY_ROW},
            "accused": [row for row in self.accused if row not in self.cut_off],
            "cut_off": [(row, step) for row, step in self.cut_off.items() if row not in self.accused],
            "long_gone": b64encode(rows.tobytes()).decode(),
            "pardons": [astuple(milestones[-1]) for milestones in self.pardons.values()],
        }

    def load(self, saved: dict[str, Any]) -> None:
        for name in _PLAIN:
            setattr(self, name, saved[name])
        for name in (*_BY_ROW, "cut_off"):
            setattr(self, name, dict(saved[name]))
        self.accused = dict.fromkeys(saved["accused"])
        self._archived = np.frombuffer(b64decode(saved["long_gone"]), "<u4").astype(np.int64)
        self.pardons = {values[0]: [SetAside(*values)] for values in saved["pardons"]}

    def _is_archived(self, row: int) -> bool:
        rows = self._archived
        return bool(len(rows)) and row in rows[rows.searchsorted(row) :][:1]

    def _reinstate(self, milestone: Reinstatement) -> None:
        row = milestone.row
        if self._is_archived(row):
            self._archived, self.accused[row] = self._archived[self._archived != row], None
        self.cut_off.pop(row, None)
        if milestone.fresh:
            self.accused.pop(row, None)
            self.starts[row] = milestone.step
            self.pardon_counts[row] = self.pardon_counts.get(row, 0) + 1
            self._stop_contributing(row, milestone.step)

    def _stop_contributing(self, row: int, step: int) -> None:
        if row in self.caught and self.caught[row] is None:
            self.caught[row] = step

    def _archive(self, rows: list[int]) -> None:
        self.accused.update(dict.fromkeys(rows))
        if gone := [row for row in rows if row in self.cut_off]:
            self._archived = np.union1d(self._archived, gone)
        for row in gone:
            del self.accused[row], self.cut_off[row]
