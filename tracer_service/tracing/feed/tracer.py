"""The state machine of one pirate feed. docs/background/architecture.md explains its terms, with an example.

Its rules:

1. A segment counts at most once. The first symbol is kept; only an erasure can be replaced.
2. A segment is tainted, and discarded, if a user who was cut off may have contributed to it.
3. A screen only nominates users. Each verdict is computed in float64 from the history.
4. Only enrolled rows are accused, and each only once until it is pardoned.
5. Segments from before a pardon do not count for that user, however late their detections arrive.
6. A limit that came from a wrong head is lowered when the head is corrected, and an outlying segment number sets no
   limit.
7. A correction runs beside the main test, and never replaces it. Rules 1 and 2 hold in each test separately.
8. If the scheme has a horizon, the cost of a step does not grow with the feed's age.
9. The same inputs in the same order give the same record.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from tracer_service.errors import UserError
from tracer_service.tracing.code.column_window import ColumnWindow
from tracer_service.tracing.code.keyed import Code
from tracer_service.tracing.feed import numbering, promotion, stretches
from tracer_service.tracing.feed.detection import Detection
from tracer_service.tracing.feed.record import (
    CHAPTER,
    ERASURE,
    FORGOTTEN,
    JournalEntry,
    Opening,
    Outcome,
    Record,
    journal_entry,
    stored_symbol,
    symbol_of,
)
from tracer_service.tracing.feed.repeats import Seen
from tracer_service.tracing.feed.signal import Signal, SignalSearch
from tracer_service.tracing.feed.taint import Taint
from tracer_service.tracing.history.feed_history import History, last_segment
from tracer_service.tracing.history.milestones import (
    BackInStep,
    Changed,
    CutOff,
    Demoted,
    Finding,
    Milestone,
    Promoted,
    Realigned,
    Reinstatement,
    SetAside,
)
from tracer_service.tracing.kernels.arrays import Array, Bits
from tracer_service.tracing.schemes.base import Scheme, Screen
from tracer_service.tracing.theory.alignment import IN_STEP, Alignment

# Each feed deepens the event's shared column cache by this many columns.
_SHARED_COLUMNS = 4
# In a checkpoint, the names of the correction's arrays start with this.
_CORRECTED = "corrected "


@dataclass(frozen=True, slots=True)
class Result:
    outcome: Outcome
    findings: tuple[Finding, ...] = ()
    # The new journal entry, if any, and the opening of the next chapter if this detection ended one.
    entry: JournalEntry | None = None
    opening: Opening | None = None


@dataclass(frozen=True)
class Checkpoint:
    """The screens' state after this many steps and milestones.

    `arrays` are not copies. They stay valid only for `FeedTracer.quiet_steps` more detections.
    """

    steps: int
    milestones: int
    arrays: dict[str, Array]


class FeedTracer:
    def __init__(self, scheme: Scheme, code: Code, history: History | None = None) -> None:
        self.scheme = scheme
        self.code = code
        self.history = History(variants=code.variants) if history is None else history
        self.settings = replace(scheme.settings, **self.history.changes)
        # The event's state at the time of the next input. The caller keeps these up to date.
        self.enrolled = code.users
        self.head = -1
        self.is_disconnected: Callable[[int], bool] = lambda row: False
        # Switches rule 6 on. It is off for log entries of format 1, which must replay as they first ran.
        self.expects_wrong_numbers = True
        # One screen for each active test. It is created at the test's next step, so that the caller can free memory
        # first.
        self._screens: dict[History, Screen] = {}
        self._window = ColumnWindow.of(code)
        self._window.hold(self, _SHARED_COLUMNS)
        self._seen = Seen()
        self._search = SignalSearch(code)
        self.journal_length = 0
        self._limits_checked_at: tuple[int, int] | None = None

    @property
    def signal(self) -> Signal | None:
        return self._search.signal

    def detect(self, detection: Detection, column: Bits | None = None) -> Result:
        """Process one detection. A caller that already has the segment's column can pass it, to save deriving it."""
        as_reported = self._classify(detection)
        if as_reported.is_repeat and not self._seen.is_new_reading(detection.segment, stored_symbol(detection.symbol)):
            return Result(as_reported)
        corrected_only = as_reported not in (Outcome.SCORED, Outcome.ERASED) and self._correction_can_score(detection)
        outcome = Outcome.SCORED if corrected_only else as_reported
        entry, findings = journal_entry(detection, outcome, corrected_only), list[Finding]()
        may_change_mode = self.scheme.has_lone_mode and outcome is Outcome.SCORED
        if may_change_mode and not len(self.history) and promotion.is_small(self.settings):
            self.apply(Promoted(0))
        if outcome is Outcome.SCORED:
            if column is not None:
                self._window.put(detection.segment, column)
            self.score(entry)
            findings = self._accuse()
        if (lock := self._note_entry(entry)) and self.scheme.corrects:
            self._realign(lock, as_reported)
        return Result(outcome, tuple(findings), entry, self._after_step(findings) if may_change_mode else None)

    def cut_off(self, row: int) -> None:
        """Apply an operator's disconnect. It taints segments only if this feed has accused the user."""
        history, accused = self.history, self.history.is_accused(row)
        # Schemes with lone mode can have thousands of feeds, so only the feeds that accused the user record it.
        if not history.is_cut_off(row) and (accused or not self.scheme.has_lone_mode):
            self.apply(CutOff(row, len(history), self._taint().limit(len(history)) if accused else -1))

    def reinstate(self, row: int, fresh: bool = True) -> None:
        self.apply(Reinstatement(row, len(self.history), fresh))

    def set_aside(self, row: int, detected: int, head: int) -> None:
        """Exclude the segments up to a pardon from this user's test.

        At the pardon, the detections had reached segment `detected` and the head was `head`.
        """
        for earlier in self.history.pardons.get(row, [])[-1:]:
            detected, head = max(detected, earlier.detected), max(head, earlier.through)
        self.apply(SetAside(row, len(self.history), max(detected, head), detected))

    def change(self, settings: dict[str, Any]) -> None:
        self.apply(Changed(len(self.history), settings))

    def leaders(self, count: int) -> list[tuple[int, float]]:
        """The highest-scoring users who are not accused, with their scores as the screens estimate them."""
        wanted, best = count + len(self.history.accused), dict[int, float]()
        ranked = [leader for screen in self._screens.values() for leader in screen.leaders(wanted, self.enrolled)]
        for row, score in sorted(ranked, key=lambda leader: -leader[1]):
            best.setdefault(row, score)
        return [(row, score) for row, score in best.items() if not self.history.is_accused(row)][:count]

    @property
    def period(self) -> int:
        return max((screen.period for screen in self._screens.values()), default=1)

    @property
    def quiet_steps(self) -> int:
        """How many more detections can be processed before the arrays of a checkpoint made now change."""
        return min(-(len(history) + 1) % self.period for history in self.history.active_tests)

    def checkpoint(self) -> Checkpoint:
        arrays = {
            _prefix(test) + name: array
            for test, screen in self._screens.items()
            for name, array in screen.arrays().items()
        }
        return Checkpoint(len(self.history), self.history.milestone_count, arrays)

    def restore(self, checkpoint: Checkpoint, record: Record) -> None:
        """Load the screens from a checkpoint, which must be at the same step as the history.

        The duplicate check and the signal search are not in checkpoints, so the rest of the journal is replayed into
        them.
        """
        for test in self.history.active_tests:
            own = [name for name in checkpoint.arrays if name.startswith(_CORRECTED) == bool(test.number)]
            if own:
                self._screen(test).restore({name.removeprefix(_CORRECTED): checkpoint.arrays[name] for name in own})
        if record.latest:
            self.journal_length = record.latest.places
            self._seen.load(record.latest.hearing["seen"])
            self._search.load(record.latest.hearing["signal"])
        for entry in record.journal[self.journal_length - record.entries_before :].tolist():
            self._note_entry(entry)

    def score(self, entry: JournalEntry) -> None:
        """Add one step to every active test and its screen, without judging anyone."""
        segment, symbol, _, confidence, mix, corrected_only = entry
        # A lone source would produce a signal, so skip the screen while there is none. A lone-mode screen can be
        # rebuilt from the history at any time.
        skip_screens = self.scheme.has_lone_mode and self.history.promoted is None and self._search.absent
        for test in self.history.active_tests:
            screen = None if skip_screens else self._screen(test)
            test.append(
                self.code, segment, symbol_of(symbol), confidence, mix, blank=corrected_only and not test.number
            )
            if screen:
                screen.add(self._window.column(int(test.segments[-1]), test.users(self.code.users)))
        if skip_screens:
            self._screens.clear()

    def apply(self, milestone: Milestone) -> None:
        self.history.apply(milestone)
        if isinstance(milestone, Changed):
            self.settings = replace(self.settings, **milestone.settings)
        running = () if isinstance(milestone, Promoted | Demoted) else self.history.active_tests
        self._screens = {test: screen for test, screen in self._screens.items() if test in running}
        for screen in self._screens.values():
            screen.notice(milestone)

    def _screen(self, test: History) -> Screen:
        if test not in self._screens:
            self._screens[test] = self.scheme.screen(self.code, test)
        return self._screens[test]

    def _taint(self) -> Taint:
        return Taint(self.history, self.head, self.settings.delay_segments, self.expects_wrong_numbers)

    def _classify(self, detection: Detection) -> Outcome:
        last = last_segment(self.code)
        if not 0 <= detection.segment <= last:
            raise UserError(f"segment must be from 0 to {last:,}, where the code runs out")
        detection.check(self.code.variants)
        if not 0.5 <= detection.confidence <= 1:
            raise UserError("confidence must be from 0.5 to 1")
        earlier = self._seen.first_symbol(detection.segment)
        if detection.symbol is None:
            return Outcome.ERASED if earlier is None else Outcome.DUPLICATE
        if earlier is not None and earlier != ERASURE:
            return Outcome.DUPLICATE if earlier in (stored_symbol(detection.symbol), FORGOTTEN) else Outcome.CONFLICT
        # Repeats returned above on purpose: a detection that is redelivered after a fault carries an outdated head.
        self._lower_limits()
        if detection.segment <= self.history.tainted_through:
            return Outcome.TAINTED
        return Outcome.UNUSED if len(self.history) == self.scheme.length else Outcome.SCORED

    def _correction_can_score(self, detection: Detection) -> bool:
        """Whether the correction can score a detection that the main test skips as tainted or repeated.

        That happens after the detector's numbers jump back: under the new offset, they name unused segments.
        """
        if (correction := self.history.correction) is None:
            return False
        self._lower_limits()
        counted = detection.segment - correction.alignment.offset in correction.segments
        return detection.segment > correction.tainted_through and not counted

    def _lower_limits(self) -> None:
        if self.expects_wrong_numbers and self._limits_checked_at != (self.head, self.history.milestone_count):
            for milestone in self._taint().lowered():
                self.apply(milestone)
            self._limits_checked_at = self.head, self.history.milestone_count

    def _note_entry(self, entry: JournalEntry) -> Alignment | None:
        """Add a journal entry to the duplicate check and the signal search. Returns the alignment if it locks."""
        segment, symbol, _, confidence, _, _ = entry
        self.journal_length += 1
        self._seen.note(segment, symbol)
        return None if symbol == ERASURE else self._search.add(segment, symbol_of(symbol), confidence)

    def _realign(self, lock: Alignment, as_reported: Outcome) -> None:
        """Start, replace or end the correction, after the signal search has locked on this alignment."""
        correction, step = self.history.correction, len(self.history)
        # A repaired detector may repeat numbers for a while, which only a correction can score. So the correction ends
        # only once the main test is scoring again.
        if correction is not None and lock == IN_STEP and as_reported is Outcome.SCORED:
            self.apply(BackInStep(step))
        elif lock != (IN_STEP if correction is None else correction.alignment):
            self.apply(Realigned(step, lock.offset, lock.swapped))

    def _after_step(self, findings: list[Finding]) -> Opening | None:
        """Promote or demote the feed if that is due. At the end of a chapter, return the next one's opening."""
        history = self.history
        if milestone := promotion.decide(self.scheme, self.code, history, self.settings, self._search, findings):
            self.apply(milestone)
        if len(history) % CHAPTER:
            return None
        self.apply(promotion.new_chapter(history))
        self._seen.begin_chapter(numbering.position(history.segments))
        hearing = {"seen": self._seen.save(), "signal": self._search.begin_chapter()}
        return Opening(history.save(), hearing, self.journal_length)

    def _accuse(self) -> list[Finding]:
        findings: list[Finding] = []
        for test in self.history.active_tests if self._screens else ():
            # Scores are recomputed given the accused user's symbols, which can convict another pirate in the same step.
            while convicted := self._judge(test, self._screens[test]):
                findings += convicted
                for finding in convicted:
                    self.apply(finding)
                    if self.settings.mode == "enforce":
                        self.apply(CutOff(finding.row, finding.step, self._taint().limit(finding.step)))
                    elif self.is_disconnected(finding.row) and not self.history.is_cut_off(finding.row):
                        self.apply(CutOff(finding.row, finding.step, -1))
        return findings

    def _judge(self, test: History, screen: Screen) -> list[Finding]:
        convicted: dict[int, Finding] = {}
        for row, basis in screen.nominate(self.enrolled):
            if test.is_accused(row) or row in convicted:
                screen.settle(row, -np.inf)
                continue
            start = test.starts.get(row, 0)
            verdict = stretches.verdict(self.scheme, self.code, test, row, basis, start)
            if verdict.guilty:
                where = row, len(self.history), int(test.segments[-1])
                stretch = len(verdict.path) if self.scheme.has_horizon else None
                convicted[row] = Finding(
                    *where, verdict.score, verdict.threshold, start, basis.within(verdict.first), test.number, stretch
                )
            else:
                screen.settle(row, -np.inf if verdict.acquitted else verdict.score)
        return list(convicted.values())


def _prefix(test: History) -> str:
    return _CORRECTED if test.number else ""
