"""The state machine of one pirate feed.

Its rules:

1. A segment counts at most once. The first symbol wins; only an erasure can be replaced.
2. A segment that a user who was cut off may have contributed to is tainted, and discarded.
3. The screen only nominates. A verdict is recomputed in float64 from the history.
4. Only enrolled rows are accused, and each once until it is reinstated.
5. For a pardoned user, no segment from before the pardon counts, whenever it arrives.
6. What rests on a head or a segment number alone gives way once that proves wrong.
7. A correction adds a test, and never replaces the one as reported. Rules 1 and 2 hold in each.
8. Where the scheme has a horizon, nothing that a step costs grows with the feed's age.
9. The same inputs in the same order give the same record.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from tracer_service.tracing.code.column_window import ColumnWindow
from tracer_service.tracing.code.keyed import Code
from tracer_service.tracing.feed import numbering, promotion, stretches
from tracer_service.tracing.feed.detection import Detection
from tracer_service.tracing.feed.record import CHAPTER, ERASURE, JournalEntry, Opening, Outcome, Record, journal_entry
from tracer_service.tracing.feed.repeats import FORGOTTEN, Seen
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

# Every feed adds this many columns to the window that it shares with the others.
_SHARED_COLUMNS = 4
# Of the names of the correction's arrays in a checkpoint.
_CORRECTED = "corrected "


@dataclass(frozen=True, slots=True)
class Result:
    outcome: Outcome
    findings: tuple[Finding, ...] = ()
    # What it adds to the journal, and the chapter that begins after that.
    entry: JournalEntry | None = None
    opening: Opening | None = None


@dataclass(frozen=True)
class Checkpoint:
    """The screens' state after so many steps and milestones. `arrays` are live: see `quiet_steps`."""

    steps: int
    milestones: int
    arrays: dict[str, Array]


class FeedTracer:
    def __init__(self, scheme: Scheme, code: Code, history: History | None = None) -> None:
        self.scheme = scheme
        self.code = code
        self.history = History() if history is None else history
        self.settings = replace(scheme.settings, **self.history.changes)
        # The event's state as of the next input; the caller keeps these current.
        self.enrolled = code.users
        self.head = -1
        self.is_disconnected: Callable[[int], bool] = lambda row: False
        # Rule 6 does not hold for inputs that were logged in format 1.
        self.doubts_numbers = True
        # By test. Each is made at the test's next step, so that the caller can find the memory first.
        self._screens: dict[History, Screen] = {}
        self._window = ColumnWindow.of(code)
        self._window.hold(self, _SHARED_COLUMNS)
        self._seen = Seen()
        self._search = SignalSearch(code)
        self.places = 0
        self._reconsidered: tuple[int, int] | None = None

    @property
    def signal(self) -> Signal | None:
        return self._search.signal

    def detect(self, detection: Detection, column: Bits | None = None) -> Result:
        """Take one detection. `column` saves deriving the column of the segment that it names again."""
        as_reported = self._classify(detection)
        if as_reported.is_repeat and not self._seen.is_new_reading(detection.segment, detection.symbol):
            return Result(as_reported)
        corrected_only = as_reported not in (Outcome.SCORED, Outcome.ERASED) and self._correction_takes(detection)
        outcome = Outcome.SCORED if corrected_only else as_reported
        entry, findings = journal_entry(detection, outcome, corrected_only), list[Finding]()
        paced = self.scheme.has_lone_mode and outcome is Outcome.SCORED
        if paced and not len(self.history) and promotion.is_small(self.settings):
            self.apply(Promoted(0))
        if outcome is Outcome.SCORED:
            if column is not None:
                self._window.put(detection.segment, column)
            self.score(entry)
            findings = self._accuse()
        if (lock := self._hear(entry)) and self.scheme.corrects:
            self._realign(lock, as_reported)
        return Result(outcome, tuple(findings), entry, self._pace(findings) if paced else None)

    def cut_off(self, row: int) -> None:
        """An operator disconnected this user. That taints the feed only if it had accused them."""
        history, accused = self.history, self.history.is_accused(row)
        # With a thousand feeds, a milestone in each for every confirmation would swamp the records.
        if not history.is_cut_off(row) and (accused or not self.scheme.has_lone_mode):
            self.apply(CutOff(row, len(history), self._taint().limit(len(history)) if accused else -1))

    def reinstate(self, row: int, fresh: bool = True) -> None:
        self.apply(Reinstatement(row, len(self.history), fresh))

    def set_aside(self, row: int, detected: int, head: int) -> None:
        """At this user's pardon, detections had reached `detected` and the head was `head`."""
        for earlier in self.history.pardons.get(row, [])[-1:]:
            detected, head = max(detected, earlier.detected), max(head, earlier.through)
        self.apply(SetAside(row, len(self.history), max(detected, head), detected))

    def change(self, settings: dict[str, Any]) -> None:
        self.apply(Changed(len(self.history), settings))

    def leaders(self, count: int) -> list[tuple[int, float]]:
        """The highest-scoring users not yet accused, with the screen's view of their scores."""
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
        """How many more detections can be taken before a checkpoint made now is overwritten."""
        return min(-(len(history) + 1) % self.period for history in self.history.running)

    def checkpoint(self) -> Checkpoint:
        arrays = {
            _prefix(test) + name: array
            for test, screen in self._screens.items()
            for name, array in screen.arrays().items()
        }
        return Checkpoint(len(self.history), self.history.milestone_count, arrays)

    def restore(self, checkpoint: Checkpoint, record: Record) -> None:
        """The history is as of the checkpoint. What the feed has heard is brought level with the whole record."""
        for test in self.history.running:
            own = [name for name in checkpoint.arrays if name.startswith(_CORRECTED) == bool(test.number)]
            if own:
                self._screen(test).restore({name.removeprefix(_CORRECTED): checkpoint.arrays[name] for name in own})
        if record.latest:
            self.places = record.latest.places
            self._seen.load(record.latest.hearing["seen"])
            self._search.load(record.latest.hearing["signal"])
        for entry in record.journal[self.places - record.places_before :].tolist():
            self._hear(entry)

    def score(self, entry: JournalEntry) -> None:
        segment, symbol, _, confidence, mix, corrected_only = entry
        # No lone source is behind a feed with no signal, and its screen can be made again from the history.
        resting = self.scheme.has_lone_mode and self.history.promoted is None and self._search.absent
        for test in self.history.running:
            screen = None if resting else self._screen(test)
            test.append(self.code, segment, symbol, confidence, mix, blank=corrected_only and not test.number)
            if screen:
                screen.add(self._window.column(int(test.segments[-1]), test.users(self.code.users)))
        if resting:
            self._screens.clear()

    def apply(self, milestone: Milestone) -> None:
        self.history.apply(milestone)
        if isinstance(milestone, Changed):
            self.settings = replace(self.settings, **milestone.settings)
        running = () if isinstance(milestone, Promoted | Demoted) else self.history.running
        self._screens = {test: screen for test, screen in self._screens.items() if test in running}
        for screen in self._screens.values():
            screen.notice(milestone)

    def _screen(self, test: History) -> Screen:
        if test not in self._screens:
            self._screens[test] = self.scheme.screen(self.code, test)
        return self._screens[test]

    def _taint(self) -> Taint:
        return Taint(self.history, self.head, self.settings.delay_segments, self.doubts_numbers)

    def _classify(self, detection: Detection) -> Outcome:
        last = last_segment(self.code)
        if not 0 <= detection.segment <= last:
            raise ValueError(f"segment must be from 0 to {last:,}, where the code runs out")
        if detection.symbol not in (0, 1, None) or not 0.5 <= detection.confidence <= 1:
            raise ValueError("symbol must be 0, 1 or None, and confidence from 0.5 to 1")
        earlier = self._seen.first_symbol(detection.segment)
        if detection.symbol is None:
            return Outcome.ERASED if earlier is None else Outcome.DUPLICATE
        if earlier is not None and earlier != ERASURE:
            return Outcome.DUPLICATE if earlier in (detection.symbol, FORGOTTEN) else Outcome.CONFLICT
        # Not for repeats: one that is redelivered after a fault comes with its old head.
        self._reconsider()
        if detection.segment <= self.history.tainted_through:
            return Outcome.TAINTED
        return Outcome.UNUSED if len(self.history) == self.scheme.length else Outcome.SCORED

    def _correction_takes(self, detection: Detection) -> bool:
        """After numbers jump back, what is tainted or a repeat as reported is neither under the correction."""
        if (correction := self.history.correction) is None:
            return False
        self._reconsider()
        counted = detection.segment - correction.alignment.offset in correction.segments
        return detection.segment > correction.tainted_through and not counted

    def _reconsider(self) -> None:
        if self.doubts_numbers and self._reconsidered != (self.head, self.history.milestone_count):
            for milestone in self._taint().lowered():
                self.apply(milestone)
            self._reconsidered = self.head, self.history.milestone_count

    def _hear(self, entry: JournalEntry) -> Alignment | None:
        segment, symbol, _, confidence, _, _ = entry
        self.places += 1
        self._seen.note(segment, symbol)
        return None if symbol == ERASURE else self._search.hear(segment, symbol, confidence)

    def _realign(self, lock: Alignment, as_reported: Outcome) -> None:
        correction, step = self.history.correction, len(self.history)
        # A repaired detector may reuse numbers for a while, and only a correction can score those.
        if correction is not None and lock == IN_STEP and as_reported is Outcome.SCORED:
            self.apply(BackInStep(step))
        elif lock != (IN_STEP if correction is None else correction.alignment):
            self.apply(Realigned(step, lock.offset, lock.swapped))

    def _pace(self, findings: list[Finding]) -> Opening | None:
        history = self.history
        if milestone := promotion.decide(self.scheme, self.code, history, self.settings, self._search, findings):
            self.apply(milestone)
        if len(history) % CHAPTER:
            return None
        self.apply(promotion.new_chapter(history))
        self._seen.begin_chapter(numbering.position(history.segments))
        hearing = {"seen": self._seen.save(), "signal": self._search.begin_chapter()}
        return Opening(history.save(), hearing, self.places)

    def _accuse(self) -> list[Finding]:
        findings: list[Finding] = []
        for test in self.history.running if self._screens else ():
            # An accusation is itself evidence, which can convict the next pirate in the same step.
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
