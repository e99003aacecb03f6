"""The state machine of one pirate feed.

Its rules:

1. A segment counts at most once. The first symbol wins; only an erasure can be replaced.
2. A segment that a user who was cut off may have contributed to is tainted, and discarded.
3. The screen only nominates. A verdict is recomputed in float64 from the history.
4. Only enrolled rows are accused, and each once until it is reinstated.
5. For a pardoned user, no segment from before the pardon counts, whenever it arrives.
6. What rests on a head or a segment number alone gives way once that proves wrong.
7. The same inputs in the same order give the same record.
"""

from dataclasses import dataclass, replace

import numpy as np

from tracer_service.tracing.code.keyed import Code
from tracer_service.tracing.feed import numbering
from tracer_service.tracing.feed.record import ERASURE, Detection, Outcome, Record, stored_mix, stored_symbol
from tracer_service.tracing.history import CutOff, Finding, History, Mark, Reinstatement, SetAside, TaintLifted
from tracer_service.tracing.kernels.arrays import Array, Bits
from tracer_service.tracing.schemes.base import Scheme
from tracer_service.tracing.settings import MAX_SEGMENT


@dataclass(frozen=True, slots=True)
class Result:
    outcome: Outcome
    findings: tuple[Finding, ...] = ()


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
        self.screen = scheme.screen(code, self.history)
        # The event's state as of the next input; the caller keeps both current.
        self.enrolled = code.users
        self.head = -1
        # Rule 6 does not hold for inputs that were logged in format 1.
        self.doubts_numbers = True
        self._seen = _SeenSymbols()
        self._reconsidered: tuple[int, int] | None = None

    def detect(self, detection: Detection, column: Bits | None = None) -> Result:
        """Take one detection. `column` saves deriving the segment's column again."""
        outcome = self._classify(detection)
        if not outcome.is_repeat:
            self._seen[detection.segment] = stored_symbol(detection)
        if outcome is not Outcome.SCORED or detection.symbol is None:
            return Result(outcome)
        self._score(detection.segment, detection.symbol, detection.confidence, stored_mix(detection), column)
        return Result(outcome, self._accuse(detection.segment))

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
        ranked = self.screen.leaders(count + len(self.history.accused), self.enrolled)
        return [(row, score) for row, score in ranked if row not in self.history.accused][:count]

    @property
    def quiet_steps(self) -> int:
        """How many more detections can be taken before a checkpoint made now is overwritten."""
        return -(len(self.history) + 1) % self.screen.period

    def checkpoint(self) -> Checkpoint:
        return Checkpoint(len(self.history), len(self.history.marks), self.screen.arrays())

    @classmethod
    def resume(cls, scheme: Scheme, code: Code, record: Record, checkpoint: Checkpoint | None = None) -> "Recovery":
        """Start rebuilding the tracer that wrote `record`."""
        steps, marks = (checkpoint.steps, checkpoint.marks) if checkpoint else (0, 0)
        tracer = cls(scheme, code, record.history(code, steps, marks))
        if checkpoint:
            tracer.screen.restore(checkpoint.arrays)
        for segment, symbol in record.journal[["segment", "symbol"]].tolist():
            tracer._seen[segment] = symbol
        return Recovery(tracer, record)

    def _classify(self, detection: Detection) -> Outcome:
        last = MAX_SEGMENT if self.code.length is None else self.code.length - 1
        if not 0 <= detection.segment <= last:
            raise ValueError(f"segment must be from 0 to {last:,}, where the code runs out")
        if detection.symbol not in (0, 1, None) or not 0.5 <= detection.confidence <= 1:
            raise ValueError("symbol must be 0, 1 or None, and confidence from 0.5 to 1")
        earlier = self._seen[detection.segment]
        if detection.symbol is None:
            return Outcome.ERASED if earlier is None else Outcome.DUPLICATE
        if earlier is not None and earlier != ERASURE:
            return Outcome.DUPLICATE if earlier == detection.symbol else Outcome.CONFLICT
        # Not for repeats: one that is redelivered after a fault comes with its old head.
        self._reconsider()
        if detection.segment <= self.history.tainted_through:
            return Outcome.TAINTED
        return Outcome.UNUSED if len(self.history) == self.scheme.length else Outcome.SCORED

    def _score(self, segment: int, symbol: int, confidence: float, mix: float, column: Bits | None = None) -> None:
        self.history.append(segment, self.code.bias(segment), symbol, confidence, mix)
        self.screen.add(self.code.column(segment) if column is None else column)

    def _accuse(self, segment: int) -> tuple[Finding, ...]:
        findings: list[Finding] = []
        # An accusation is itself evidence, which can convict the next pirate in the same step.
        while convicted := self._judge(segment):
            findings += convicted
            for finding in convicted:
                self._mark(finding)
                if self.scheme.settings.mode == "enforce":
                    self._mark(CutOff(finding.row, finding.step, self._taint_limit(finding.step)))
        return tuple(findings)

    def _judge(self, segment: int) -> list[Finding]:
        history = self.history
        convicted: dict[int, Finding] = {}
        for row, basis in self.screen.nominate(self.enrolled):
            if row in history.accused or row in convicted:
                self.screen.settle(row, -np.inf)
                continue
            start = history.starts.get(row, 0)
            verdict = self.scheme.assess(history.case(self.code, row, basis, start))
            if verdict.guilty:
                convicted[row] = Finding(row, len(history), segment, verdict.score, verdict.threshold, start, basis)
            else:
                self.screen.settle(row, -np.inf if verdict.acquitted else verdict.score)
        return list(convicted.values())

    def _taint_limit(self, step: int) -> int:
        """The last segment that a user who was cut off at this step may have fetched."""
        segments, delay = self.history.segments[:step], self.scheme.settings.delay_segments
        if not self.doubts_numbers:
            return max(int(segments[-1]) + delay, self.head)
        position = numbering.position(segments)
        # No restream shows what the edge is far from having.
        impossible = self.head >= 0 and position > self.head + numbering.LARGEST_GAP
        return self.head if impossible else max(position + delay, self.head)

    def _reconsider(self) -> None:
        """Lower every limit that was taken from a higher head than today's."""
        history, step = self.history, len(self.history)
        if not self.doubts_numbers or self._reconsidered == (self.head, len(history.marks)):
            return
        if history.tainted_through > self.head:
            cuts = [mark.step for mark in history.marks if isinstance(mark, CutOff) and mark.tainted_through >= 0]
            if not any(self._taint_limit(cut) >= history.tainted_through for cut in reversed(cuts)):
                self._mark(TaintLifted(step, max(map(self._taint_limit, cuts))))
        for *_, pardon in history.pardons.values():
            if pardon.through > (through := max(pardon.detected, self.head)):
                self._mark(replace(pardon, step=step, through=through))
        self._reconsidered = self.head, len(history.marks)

    def _mark(self, mark: Mark) -> None:
        self.history.apply(mark)
        self.screen.notice(mark)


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
            segment, symbol, _, confidence, mix = self._scored[len(history)].item()
            self.tracer._score(segment, symbol, confidence, mix)
        else:
            return False
        return True

    def finish(self) -> FeedTracer:
        while self.advance():
            pass
        return self.tracer


class _SeenSymbols:
    """A byte per segment, in pages, so that a huge segment number allocates nothing huge."""

    PAGE = 256

    def __init__(self) -> None:
        self._pages: dict[int, bytearray] = {}

    def __getitem__(self, segment: int) -> int | None:
        page = self._pages.get(segment // self.PAGE)
        return page[segment % self.PAGE] - 1 if page and page[segment % self.PAGE] else None

    def __setitem__(self, segment: int, symbol: int) -> None:
        self._pages.setdefault(segment // self.PAGE, bytearray(self.PAGE))[segment % self.PAGE] = symbol + 1
