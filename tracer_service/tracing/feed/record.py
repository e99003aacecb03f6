"""A feed's record: the stored result of tracing its log. Any replica can answer queries or resume tracing from it.

A record is a journal of detections plus a list of milestones. See docs/background/architecture.md.
"""

import math
from dataclasses import dataclass, field
from enum import IntEnum
from functools import cache
from typing import Any

import numpy as np

from tracer_service.tracing.code.keyed import Code
from tracer_service.tracing.feed.detection import Detection
from tracer_service.tracing.history.feed_history import History
from tracer_service.tracing.history.milestone_state import MilestoneState
from tracer_service.tracing.history.milestones import BackInStep, Demoted, Milestone, NewChapter, Promoted, Realigned
from tracer_service.tracing.kernels.arrays import Array


class Outcome(IntEnum):
    """What the tracer did with a detection. The numbers are stored, so they must not change."""

    SCORED = 0
    TAINTED = 1
    ERASED = 2
    UNUSED = 3  # it came after the last segment of a fixed-length test
    DUPLICATE = 4
    CONFLICT = 5

    @property
    def is_repeat(self) -> bool:
        return self >= Outcome.DUPLICATE


# A stored symbol is 0 or 1 for A or B, one of these two marks, or 4 and up for C and up.
ERASURE = 2
# The duplicate check's mark for a number that was used so long ago that its symbol was dropped.
FORGOTTEN = 3
JournalEntry = tuple[int, int, int, float, Any, bool]


@cache
def journal_type(variants: int = 2) -> np.dtype[Any]:
    """The journal has one entry for each detection, as reported and in log order. Redelivered ones are left out.

    `mix` holds the mix or the shares, and is NaN if none was given. `corrected_only` marks a detection that a
    correction scored, but that the main test had to skip as tainted or repeated.
    """
    names = "segment", "symbol", "outcome", "confidence", "mix", "corrected_only"
    formats = "<u4", "u1", "u1", "<f8", "<f8" if variants == 2 else f"({variants},)<f2", "?"
    return np.dtype(list(zip(names, formats, strict=True)))


def stored_symbol(symbol: int | None) -> int:
    return ERASURE if symbol is None else symbol if symbol < ERASURE else symbol + 2


def symbol_of(stored: Any) -> Any:
    """Undo `stored_symbol` for one symbol or an array of them. None of them may be an erasure."""
    return stored - 2 * (stored > FORGOTTEN)


def journal_entry(detection: Detection, outcome: Outcome, corrected_only: bool) -> JournalEntry:
    mix = detection.shares or (math.nan if detection.mix is None else detection.mix)
    return detection.segment, stored_symbol(detection.symbol), outcome, detection.confidence, mix, corrected_only


# A scheme with a horizon stores its record in chapters of this many steps, so that old chapters need not be read.
CHAPTER = 2048


@dataclass(frozen=True)
class Opening:
    """A feed's state at the start of a chapter, as JSON values. It replaces reading the earlier chapters.

    The field names are stored.
    """

    history: dict[str, Any]
    # The saved state of the duplicate check ("seen") and of the signal search ("signal").
    hearing: dict[str, Any]
    # The length of the journal before this chapter.
    places: int


@dataclass(frozen=True)
class Record:
    """The journal and the milestones from `opening` onwards, or from the feed's start if that is None."""

    journal: Array = field(default_factory=lambda: np.empty(0, journal_type()))
    milestones: tuple[Milestone, ...] = ()
    opening: Opening | None = None
    # The opening of the last chapter in `journal`, or None if that is chapter 0.
    latest: Opening | None = None
    feed: int = 0

    @property
    def steps_before(self) -> int:
        return self.opening.history["steps"] if self.opening else 0

    @property
    def milestones_before(self) -> int:
        return self.opening.history["marks"] if self.opening else 0

    @property
    def entries_before(self) -> int:
        return self.opening.places if self.opening else 0

    def having(self, outcome: Outcome) -> Array:
        entries: Array = self.journal[self.journal["outcome"] == outcome]
        return entries

    def promotion(self) -> int | None:
        """The index in `milestones` of the promotion that started the current lanes, or None in lone mode.

        Lanes never outlive the horizon, so a record that reaches back to the horizon contains that milestone.
        """
        for place in reversed(range(len(self.milestones))):
            if isinstance(self.milestones[place], Promoted | Demoted):
                return place if isinstance(self.milestones[place], Promoted) else None
        return None

    def milestone_state(self) -> MilestoneState:
        """The state before the first of `milestones`."""
        state = MilestoneState()
        if self.opening:
            state.load(self.opening.history)
        return state

    def history(self, code: Code, steps: int | None = None, milestones: int | None = None) -> History:
        """Rebuild the feed's history: all of it, or as it was after this many steps and milestones."""
        history, before = History(self.feed, code.variants), self.steps_before
        if self.opening:
            history.load(self.opening.history)
        scored = self.having(Outcome.SCORED)[: None if steps is None else steps - before]
        symbols = symbol_of(scored["symbol"]).astype(np.uint8)

        def fill_correction(stop: int) -> None:
            if (correction := history.correction) is not None:
                span = slice(correction.first + len(correction) - before, stop)
                correction.extend(code, scored[span], symbols[span], blank=False)

        history.extend(code, scored, symbols, scored["corrected_only"])
        for milestone in self.milestones[: None if milestones is None else milestones - self.milestones_before]:
            if isinstance(milestone, Realigned | BackInStep | NewChapter):
                fill_correction(milestone.step - before)
            history.apply(milestone)
        fill_correction(len(scored))
        return history
