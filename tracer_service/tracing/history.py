"""What a feed has established so far: the scored segments, and marks that say who was accused when.

A step is a count of scored segments. A mark at step s took effect after the first s of them.
"""

from dataclasses import dataclass, field

import numpy as np

from tracer_service.tracing.code.keyed import Code
from tracer_service.tracing.kernels.arrays import Bits, Floats, Growing, Ints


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


Mark = Finding | CutOff | Reinstatement | SetAside | TaintLifted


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


class History:
    def __init__(self) -> None:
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

    def append(self, segment: int, bias: float, symbol: int, confidence: float, mix: float) -> None:
        self._segments.append(segment)
        self._biases.append(bias)
        self._symbols.append(symbol)
        self._confidences.append(confidence)
        self._mixes.append(mix)

    def extend(self, segments: Ints, biases: Floats, symbols: Bits, confidences: Floats, mixes: Floats) -> None:
        self._segments.extend(segments)
        self._biases.extend(biases)
        self._symbols.extend(symbols)
        self._confidences.extend(confidences)
        self._mixes.extend(mixes)

    def apply(self, mark: Mark) -> None:
        self.marks.append(mark)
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
                self.tainted_through = mark.tainted_through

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
        return Case(*self.readings(0, stop), bits, start, witnesses, basis.epoch, basis.since, set_aside, mixes)
