"""What a feed has established so far: the scored segments, and marks that say who was accused when.

A step is a count of scored segments. A mark at step s took effect after the first s of them.

A feed's history takes the detections as they were reported. A correction has a history of its own, which takes
the same steps under another alignment, and counts them from where it began. A step that one of them cannot count
is blank there: it has a confidence of 1/2 and no mix, so it is worth nothing.
"""

import math
from dataclasses import dataclass, field, replace

import numpy as np

from tracer_service.tracing.code.keyed import Code
from tracer_service.tracing.kernels.arrays import Array, Bits, Floats, Growing, Ints
from tracer_service.tracing.settings import MAX_SEGMENT
from tracer_service.tracing.theory.alignment import IN_STEP, Alignment


@dataclass(frozen=True)
class Basis:
    """What a test of one user leans on besides their own symbols."""

    # (row, step at which they stopped contributing or None) for each user conditioned on.
    witnesses: tuple[tuple[int, int | None], ...] = ()
    # How many accusations came before this test began, and the step of the last of them.
    epoch: int = 0
    since: int = 0


@dataclass(frozen=True)
class Finding:
    """A user crossed the boundary."""

    row: int
    step: int
    segment: int
    score: float
    threshold: float
    start: int
    basis: Basis
    # The correction whose test convicted, or 0. `segment` is the true one; `start` and `basis` count its steps.
    correction: int = 0


@dataclass(frozen=True)
class CutOff:
    """A user stopped receiving the stream; unscored segments up to `tainted_through` are discarded."""

    row: int
    step: int
    tainted_through: int


@dataclass(frozen=True)
class Reinstatement:
    """A user receives the stream again. If `fresh`, their evidence so far is set aside."""

    row: int
    step: int
    fresh: bool


@dataclass(frozen=True)
class SetAside:
    """From this step on, segments up to `through` do not count for or against a pardoned user."""

    row: int
    step: int
    through: int
    # The part of `through` that detections vouch for. The rest is the head's word, and may be corrected.
    detected: int


@dataclass(frozen=True)
class TaintLifted:
    """The head was corrected, so the taint ends sooner than a cut-off said."""

    step: int
    tainted_through: int


@dataclass(frozen=True)
class Realigned:
    """A correction begins, in place of any earlier one."""

    step: int
    offset: int
    swapped: bool


@dataclass(frozen=True)
class BackInStep:
    """The correction ends."""

    step: int


Mark = Finding | CutOff | Reinstatement | SetAside | TaintLifted | Realigned | BackInStep


@dataclass(frozen=True)
class Witness:
    bits: Bits
    until: int | None


@dataclass(frozen=True)
class Case:
    """Everything a verdict on one user is computed from. Arrays have one entry per scored segment."""

    biases: Floats
    symbols: Bits
    confidences: Floats
    bits: Bits
    start: int = 0
    witnesses: tuple[Witness, ...] = ()
    epoch: int = 0
    since: int = 0
    # The steps that a pardon has set aside for this user.
    set_aside: Ints = field(default_factory=lambda: np.arange(0))
    # The share of B in each step, with NaN where the detector gave none.
    mixes: Floats | None = None
    correction: int = 0


class History:
    def __init__(self, number: int = 0, alignment: Alignment = IN_STEP, first: int = 0) -> None:
        # For a correction: which one it is, from 1, and the feed's steps before it.
        self.number, self.alignment, self.first = number, alignment, first
        self.corrections: list[History] = []
        self.correction: History | None = None
        self._segments = Growing(np.int64)
        self._biases = Growing(np.float64)
        self._symbols = Growing(np.uint8)
        self._confidences = Growing(np.float64)
        self._mixes = Growing(np.float64)
        self.marks: list[Mark] = []
        self.findings: list[Finding] = []
        self.accused: dict[int, Finding] = {}
        self.cut_off: dict[int, int] = {}
        self.starts: dict[int, int] = {}
        self.pardons: dict[int, list[SetAside]] = {}
        # Everyone ever accused, latest last, with the step at which they stopped contributing.
        self.caught: dict[int, int | None] = {}
        self.tainted_through = -1

    def __len__(self) -> int:
        return len(self._segments)

    @property
    def segments(self) -> Ints:
        return self._segments.values

    def readings(self, first: int = 0, stop: int | None = None) -> tuple[Floats, Bits, Floats]:
        """The biases, symbols and confidences of a range of steps."""
        span = slice(first, stop)
        return self._biases.values[span], self._symbols.values[span], self._confidences.values[span]

    @property
    def mixes(self) -> Floats:
        return self._mixes.values

    @property
    def running(self) -> list["History"]:
        """The histories that take new steps."""
        return [self] if self.correction is None else [self, self.correction]

    def behind(self, finding: Finding) -> "History":
        return self.corrections[finding.correction - 1] if finding.correction else self

    def proven_offset(self, step: float = math.inf) -> int:
        """That of the latest finding up to this step. Pirates can fake a lock, but a conviction is real."""
        latest = next((finding for finding in reversed(self.findings) if finding.step <= step), None)
        return self.behind(latest).alignment.offset if latest else 0

    def append(self, code: Code, segment: int, symbol: int, confidence: float, mix: float, blank: bool) -> None:
        """Take a step as it was reported."""
        true = segment - self.alignment.offset
        segment = min(max(true, 0), last_segment(code))
        blank |= segment != true
        self._segments.append(segment)
        self._biases.append(code.bias(segment))
        self._symbols.append(symbol ^ self.alignment.swapped)
        self._confidences.append(0.5 if blank else confidence)
        self._mixes.append(math.nan if blank else 1 - mix if self.alignment.swapped else mix)

    def extend(self, code: Code, steps: Array, blank: Array | bool) -> None:
        """The same, for scored entries of the journal."""
        true = steps["segment"].astype(np.int64) - self.alignment.offset
        segments = true.clip(0, last_segment(code))
        blank = blank | (segments != true)
        self._segments.extend(segments)
        self._biases.extend(code.biases(segments))
        self._symbols.extend(steps["symbol"] ^ self.alignment.swapped)
        self._confidences.extend(np.where(blank, 0.5, steps["confidence"]))
        self._mixes.extend(np.where(blank, np.nan, 1 - steps["mix"] if self.alignment.swapped else steps["mix"]))

    def apply(self, mark: Mark) -> None:
        self.marks.append(mark)
        if self.correction is not None:
            self.correction._share(mark)
        match mark:
            case Finding(row=row):
                self.findings.append(mark)
                self.accused[row] = mark
                self.caught.pop(row, None)
                self.caught[row] = self.cut_off.get(row)
            case CutOff(row=row):
                self.cut_off[row] = mark.step
                self.tainted_through = max(self.tainted_through, mark.tainted_through)
                self._silence(row, mark.step)
            case Reinstatement(row=row):
                self.cut_off.pop(row, None)
                if mark.fresh:
                    self.accused.pop(row, None)
                    self.starts[row] = mark.step
                    self._silence(row, mark.step)
            case SetAside(row=row):
                self.pardons.setdefault(row, []).append(mark)
            case TaintLifted():
                self.tainted_through = min(self.tainted_through, mark.tainted_through)
            case Realigned():
                self.correction = History(len(self.corrections) + 1, Alignment(mark.offset, mark.swapped), mark.step)
                self.corrections.append(self.correction)
                for earlier in self.marks:
                    self.correction._share(earlier)
                # The earlier limits were in the numbering that has just been given up.
                self.correction.tainted_through = -1
            case BackInStep():
                self.correction = None

    def _share(self, mark: Mark) -> None:
        """Take a mark of the feed that this history corrects."""
        if not isinstance(mark, Realigned | BackInStep):
            self.apply(replace(mark, step=max(mark.step - self.first, 0)))

    def set_aside(self, row: int, stop: int | None = None) -> Ints:
        """The steps that do not count for this user."""
        segments = self.segments[:stop]
        through = np.full(len(segments), -1)
        for mark in self.pardons.get(row, ()):
            through[mark.step :] = mark.through
        return np.flatnonzero(segments <= through)

    def excused(self) -> list[int]:
        """The rows for which the newest step does not count."""
        return [row for row, marks in self.pardons.items() if self.segments[-1] <= marks[-1].through]

    def _silence(self, row: int, step: int) -> None:
        if row in self.caught and self.caught[row] is None:
            self.caught[row] = step

    def witnesses(self, code: Code, basis: Basis, stop: int | None = None) -> tuple[Witness, ...]:
        if not basis.witnesses:
            return ()
        rows, untils = zip(*basis.witnesses, strict=True)
        return tuple(map(Witness, code.rows(rows, self.segments[:stop]), untils))

    def case(self, code: Code, row: int, basis: Basis, start: int, stop: int | None = None) -> Case:
        bits, witnesses = code.rows([row], self.segments[:stop])[0], self.witnesses(code, basis, stop)
        set_aside, mixes = self.set_aside(row, stop), self.mixes[:stop]
        return Case(
            *self.readings(0, stop), bits, start, witnesses, basis.epoch, basis.since, set_aside, mixes, self.number
        )

    def convicting(self, code: Code, finding: Finding) -> Case:
        test = self.behind(finding)
        return test.case(code, finding.row, finding.basis, finding.start, finding.step - test.first)


def last_segment(code: Code) -> int:
    return MAX_SEGMENT if code.length is None else code.length - 1
