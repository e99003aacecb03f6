"""A feed's record: the durable result of tracing its log, from which any replica can answer or resume."""

import math
from dataclasses import dataclass, field
from enum import IntEnum
from typing import Any

import numpy as np

from tracer_service.tracing.code.keyed import Code
from tracer_service.tracing.feed.detection import Detection
from tracer_service.tracing.history.feed_history import History
from tracer_service.tracing.history.milestone_state import MilestoneState
from tracer_service.tracing.history.milestones import BackInStep, Demoted, Milestone, NewChapter, Promoted, Realigned
from tracer_service.tracing.kernels.arrays import Array


class Outcome(IntEnum):
    """What became of a detection. The numbers are stored."""

    SCORED = 0
    TAINTED = 1
    ERASED = 2
    UNUSED = 3  # it came after the last segment of a fixed-length test
    DUPLICATE = 4
    CONFLICT = 5

    @property
    def is_repeat(self) -> bool:
        return self >= Outcome.DUPLICATE


ERASURE = 2
# One entry for each detection, as reported and in the order of the log, but for the repeats that said nothing new.
# No mix is NaN. An entry is `corrected_only` if a correction scored what the test as reported could not.
JOURNAL = np.dtype(
    {
        "names": ["segment", "symbol", "outcome", "confidence", "mix", "corrected_only"],
        "formats": ["<u4", "u1", "u1", "<f8", "<f8", "?"],
    }
)
JournalEntry = tuple[int, int, int, float, float, bool]


def stored_symbol(detection: Detection) -> int:
    return ERASURE if detection.symbol is None else detection.symbol


def journal_entry(detection: Detection, outcome: Outcome, corrected_only: bool) -> JournalEntry:
    mix = math.nan if detection.mix is None else detection.mix
    return detection.segment, stored_symbol(detection), outcome, detection.confidence, mix, corrected_only


# A scheme that has a horizon keeps its record in chapters of so many steps.
CHAPTER = 2048


@dataclass(frozen=True)
class Opening:
    """A feed's state as a chapter begins, in JSON values: all that is needed of the chapters before."""

    history: dict[str, Any]
    # Which numbers have been used, and where the search for the signal stands.
    hearing: dict[str, Any]
    # The entries in the journal before it.
    places: int


@dataclass(frozen=True)
class Record:
    """The journal and the milestones since `opening`, or since the feed began."""

    journal: Array = field(default_factory=lambda: np.empty(0, JOURNAL))
    milestones: tuple[Milestone, ...] = ()
    opening: Opening | None = None
    # The opening of the last chapter here.
    latest: Opening | None = None
    feed: int = 0

    @property
    def steps_before(self) -> int:
        return self.opening.history["steps"] if self.opening else 0

    @property
    def milestones_before(self) -> int:
        return self.opening.history["marks"] if self.opening else 0

    @property
    def places_before(self) -> int:
        return self.opening.places if self.opening else 0

    def having(self, outcome: Outcome) -> Array:
        entries: Array = self.journal[self.journal["outcome"] == outcome]
        return entries

    def promotion(self) -> int | None:
        """The place among `milestones` of the one that began the present lanes. They never outlive the horizon."""
        for place in reversed(range(len(self.milestones))):
            if isinstance(self.milestones[place], Promoted | Demoted):
                return place if isinstance(self.milestones[place], Promoted) else None
        return None

    def milestone_state(self) -> MilestoneState:
        """Before the first of the milestones here."""
        state = MilestoneState()
        if self.opening:
            state.load(self.opening.history)
        return state

    def history(self, code: Code, steps: int | None = None, milestones: int | None = None) -> History:
        """The history in full, or as it was after so many steps and milestones."""
        history, before = History(self.feed), self.steps_before
        if self.opening:
            history.load(self.opening.history)
        scored = self.having(Outcome.SCORED)[: None if steps is None else steps - before]

        def fill_correction(stop: int) -> None:
            if (correction := history.correction) is not None:
                correction.extend(code, scored[correction.first + len(correction) - before : stop], blank=False)

        history.extend(code, scored, scored["corrected_only"])
        for milestone in self.milestones[: None if milestones is None else milestones - self.milestones_before]:
            if isinstance(milestone, Realigned | BackInStep | NewChapter):
                fill_correction(milestone.step - before)
            history.apply(milestone)
        fill_correction(len(scored))
        return history
