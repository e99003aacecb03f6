"""The state machine of one pirate feed.

Its rules:

1. A segment counts at most once. The first symbol wins; only an erasure can be replaced.
2. A segment that a user who was cut off may have contributed to is tainted, and discarded.
3. The screen only nominates. A verdict is recomputed in float64 from the history.
4. Only enrolled rows are accused, and each once until it is reinstated.
5. For a pardoned user, no segment from before the pardon counts, whenever it arrives.
6. What rests on a head or a segment number alone gives way once that proves wrong.
7. A correction adds a test, and never replaces the one as reported. Rules 1 and 2 hold in each.
8. The same inputs in the same order give the same record.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from tracer_service.tracing.code.keyed import Code
from tracer_service.tracing.feed import numbering
from tracer_service.tracing.feed.record import ERASURE, Detection, JournalEntry, Outcome, Record, journal_entry
from tracer_service.tracing.feed.repeats import Seen
from tracer_service.tracing.feed.signal import Signal, SignalSearch
from tracer_service.tracing.history import (
    BackInStep,
    CutOff,
    Finding,
    History,
    Mark,
    Realigned,
    Reinstatement,
    SetAside,
    TaintLifted,
    last_segment,
)
from tracer_service.tracing.kernels.arrays import Array, Bits
from tracer_service.tracing.schemes.base import Scheme, Screen
from tracer_service.tracing.theory.alignment import IN_STEP, Alignment

# Of a checkpoint's arrays: those of the screen as reported, and of the correction's.
_PREFIXES = ("", "corrected ")


@dataclass(frozen=True, slots=True)
class Result:
    outcome: Outcome
    findings: tuple[Finding, ...] = ()
    # What it adds to the journal.
    entry: JournalEntry | None = None


@dataclass(frozen=True)
class Checkpoint:
    """The screen's state after so many steps and marks. `arrays` are live: see `quiet_steps`."""

    steps: int
    marks: int
    arrays: dict[str, Array]


class FeedTracer:
    def __init__(self, scheme: Scheme, code: Code, history: History | None = None) -> None:
        self.scheme = scheme
        self.code = code
        self.history = History() if history is None else history
        self._screens = [scheme.screen(code, history) for history in self.history.running]
        self.period = self._screens[0].period
        # The event's state as of the next input; the caller keeps both current.
        self.enrolled = code.users
        self.head = -1
        # Rule 6 does not hold for inputs that were logged in format 1.
        self.doubts_numbers = True
        self._seen = Seen()
        self._search = SignalSearch(code)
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
        if outcome is Outcome.SCORED:
            self._score(entry, column)
            findings = self._accuse()
        if (lock := self._hear(entry)) and self.scheme.corrects:
            self._realign(lock, as_reported)
        return Result(outcome, tuple(findings), entry)

    def cut_off(self, row: int) -> None:
        """An operator disconnected this user. That taints the feed only if it had accused them."""
        if row in self.history.cut_off:
            return
        accused = row in self.history.accused
        through = self._taint_limit(len(self.history)) if accused else -1
        self._mark(CutOff(row, len(self.history), through))

    def reinstate(self, row: int, fresh: bool = True) -> None:
        self._mark(Reinstatement(row, len(self.history), fresh))

    def set_aside(self, row: int, detected: int, head: int) -> None:
        """At this user's pardon, detections had reached `detected` and the head was `head`."""
        for earlier in self.history.pardons.get(row, [])[-1:]:
            detected, head = max(detected, earlier.detected), max(head, earlier.through)
        self._mark(SetAside(row, len(self.history), max(detected, head), detected))

    def leaders(self, count: int) -> list[tuple[int, float]]:
        """The highest-scoring users not yet accused, with the screen's view of their scores."""
        wanted, best = count + len(self.history.accused), dict[int, float]()
        ranked = [leader for screen in self._screens for leader in screen.leaders(wanted, self.enrolled)]
        for row, score in sorted(ranked, key=lambda leader: -leader[1]):
            best.setdefault(row, score)
        return [(row, score) for row, score in best.items() if row not in self.history.accused][:count]

    @property
    def quiet_steps(self) -> int:
        """How many more detections can be taken before a checkpoint made now is overwritten."""
        return min(-(len(history) + 1) % self.period for history in self.history.running)

    def checkpoint(self) -> Checkpoint:
        named = zip(_PREFIXES, self._screens, strict=False)
        arrays = {prefix + name: array for prefix, screen in named for name, array in screen.arrays().items()}
        return Checkpoint(len(self.history), len(self.history.marks), arrays)

    @classmethod
    def resume(cls, scheme: Scheme, code: Code, record: Record, checkpoint: Checkpoint | None = None) -> "Recovery":
        """Start rebuilding the tracer that wrote `record`."""
        steps, marks = (checkpoint.steps, checkpoint.marks) if checkpoint else (0, 0)
        tracer = cls(scheme, code, record.history(code, steps, marks))
        if checkpoint:
            for prefix, screen in zip(_PREFIXES, tracer._screens, strict=False):
                own = (name for name in checkpoint.arrays if name.startswith(prefix))
                screen.restore({name.removeprefix(prefix): checkpoint.arrays[name] for name in own})
        for entry in record.journal.tolist():
            tracer._hear(entry)
        return Recovery(tracer, record)

    def _tests(self) -> Iterator[tuple[History, Screen]]:
        return zip(self.history.running, self._screens, strict=True)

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
            return Outcome.DUPLICATE if earlier == detection.symbol else Outcome.CONFLICT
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

    def _hear(self, entry: JournalEntry) -> Alignment | None:
        segment, symbol, _, confidence, _, _ = entry
        self._seen.note(segment, symbol)
        return None if symbol == ERASURE else self._search.hear(segment, symbol, confidence)

    def _realign(self, lock: Alignment, as_reported: Outcome) -> None:
        correction, step = self.history.correction, len(self.history)
        # A repaired detector may reuse numbers for a while, and only a correction can score those.
        if correction is not None and lock == IN_STEP and as_reported is Outcome.SCORED:
            self._mark(BackInStep(step))
        elif lock != (IN_STEP if correction is None else correction.alignment):
            self._mark(Realigned(step, lock.offset, lock.swapped))

    def _score(self, entry: JournalEntry, column: Bits | None = None) -> None:
        segment, symbol, _, confidence, mix, corrected_only = entry
        column = self.code.column(segment) if column is None else column
        for history, screen in self._tests():
            history.append(self.code, segment, symbol, confidence, mix, blank=corrected_only and not history.number)
            screen.add(self.code.column(int(history.segments[-1])) if history.alignment.offset else column)

    def _accuse(self) -> list[Finding]:
        findings: list[Finding] = []
        for history, screen in self._tests():
            # An accusation is itself evidence, which can convict the next pirate in the same step.
            while convicted := self._judge(history, screen):
                findings += convicted
                for finding in convicted:
                    self._mark(finding)
                    if self.scheme.settings.mode == "enforce":
                        self._mark(CutOff(finding.row, finding.step, self._taint_limit(finding.step)))
        return findings

    def _judge(self, history: History, screen: Screen) -> list[Finding]:
        convicted: dict[int, Finding] = {}
        for row, basis in screen.nominate(self.enrolled):
            if row in history.accused or row in convicted:
                screen.settle(row, -np.inf)
                continue
            start = history.starts.get(row, 0)
            verdict = self.scheme.assess(history.case(self.code, row, basis, start))
            if verdict.guilty:
                step, segment = len(self.history), int(history.segments[-1])
                convicted[row] = Finding(
                    row, step, segment, verdict.score, verdict.threshold, start, basis, history.number
                )
            else:
                screen.settle(row, -np.inf if verdict.acquitted else verdict.score)
        return list(convicted.values())

    def _taint_limit(self, step: int) -> int:
        """The last segment, as this feed numbers them, that a user who was cut off at this step may have fetched."""
        segments, delay = self.history.segments[:step], self.scheme.settings.delay_segments
        if not self.doubts_numbers:
            return max(int(segments[-1]) + delay, self.head)
        position = numbering.position(segments)
        if self.head < 0:
            return position + delay
        head = max(self.head + self.history.proven_offset(step), 0)
        # No restream shows what the edge is far from having.
        return head if position > head + numbering.LARGEST_GAP else max(position + delay, head)

    def _reconsider(self) -> None:
        """Lower every limit that was taken from a higher head than today's."""
        history, step = self.history, len(self.history)
        if not self.doubts_numbers or self._reconsidered == (self.head, len(history.marks)):
            return
        if history.tainted_through > self.head + min(history.proven_offset(), 0):
            cuts = [mark.step for mark in history.marks if isinstance(mark, CutOff) and mark.tainted_through >= 0]
            if not any(self._taint_limit(cut) >= history.tainted_through for cut in reversed(cuts)):
                self._mark(TaintLifted(step, max(map(self._taint_limit, cuts))))
        for *_, pardon in history.pardons.values():
            if pardon.through > (through := max(pardon.detected, self.head)):
                self._mark(replace(pardon, step=step, through=through))
        self._reconsidered = self.head, len(history.marks)

    def _mark(self, mark: Mark) -> None:
        self.history.apply(mark)
        if isinstance(mark, Realigned | BackInStep):
            # The old screen goes first, so that a feed never holds three.
            del self._screens[1:]
            self._screens += [self.scheme.screen(self.code, history) for history in self.history.running[1:]]
            return
        for screen in self._screens:
            screen.notice(mark)


class Recovery:
    """Brings a tracer level with its record, a step at a time. No verdict is taken again."""

    def __init__(self, tracer: FeedTracer, record: Record) -> None:
        self.tracer = tracer
        self._scored = record.having(Outcome.SCORED)
        self._marks = record.marks

    def advance(self) -> bool:
        """Redo one step or mark; False once there is none left."""
        history = self.tracer.history
        if len(history.marks) < len(self._marks) and self._marks[len(history.marks)].step <= len(history):
            self.tracer._mark(self._marks[len(history.marks)])
        elif len(history) < len(self._scored):
            self.tracer._score(self._scored[len(history)].item())
        else:
            return False
        return True

    def finish(self) -> FeedTracer:
        while self.advance():
            pass
        return self.tracer
