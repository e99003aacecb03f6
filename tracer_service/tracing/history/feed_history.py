"""The input of a feed's tests: the scored segments (steps) since the horizon, and the milestones.

One History is one test. The feed's main history takes detections as they were reported. Each correction is a History
nested in it, which takes the same steps under another alignment and counts them from its own start. A step that a test
must not count is blank in that test: it has confidence 0.5 and no mix, so it changes no score.

docs/background/architecture.md has an example.
"""

import math
from dataclasses import astuple, dataclass, field, replace
from typing import Any

import numpy as np

from tracer_service.tracing.code.keyed import Code
from tracer_service.tracing.history.milestone_state import MilestoneState
from tracer_service.tracing.history.milestones import BackInStep, Basis, Finding, Milestone, NewChapter, Realigned
from tracer_service.tracing.kernels.arrays import Array, Bits, Floats, Growing, Ints
from tracer_service.tracing.settings import MAX_SEGMENT
from tracer_service.tracing.theory.alignment import IN_STEP, Alignment
from tracer_service.tracing.theory.readings import Readings, shape_of


@dataclass(frozen=True)
class Witness:
    """A user whose symbols a test is conditioned on, and the step at which they stopped contributing, if any."""

    bits: Bits
    until: int | None


@dataclass(frozen=True)
class Case:
    """Everything needed to judge one user. The arrays have one entry for each step from `first`.

    `symbols` are the pirate's and `bits` are the user's. `start` is the step of the user's latest pardon, or 0. `epoch`
    and `since` are as in Basis.
    """

    biases: Floats
    symbols: Bits
    confidences: Floats
    bits: Bits
    start: int = 0
    witnesses: tuple[Witness, ...] = ()
    epoch: int = 0
    since: int = 0
    # Indexes into the arrays of the steps that do not count for this user, because of a pardon.
    set_aside: Ints = field(default_factory=lambda: np.arange(0))
    # The share of B, or of each variant, in each step, with NaN where the detector gave none.
    mixes: Floats | None = None
    correction: int = 0
    first: int = 0
    # The user's row and the feed's number. Those added after the event's creation get a smaller part of epsilon.
    row: int = 0
    feed: int = 0


class History(MilestoneState):
    def __init__(
        self, feed: int = 0, variants: int = 2, number: int = 0, alignment: Alignment = IN_STEP, first: int = 0
    ) -> None:
        super().__init__()
        self.feed, self._variants = feed, variants
        # For a correction: its number, from 1, and the feed's step at which it began. Both are 0 in the main history.
        self.number, self.alignment, self.first = number, alignment, first
        self.corrections: list[History] = []
        self.correction: History | None = None
        # How many steps, milestones and corrections have been dropped from memory. Counts still include them.
        self.dropped_steps = self._dropped_milestones = self._dropped_corrections = 0
        self._segments = Growing(np.int64)
        self._biases = Growing(np.float64, shape_of(variants))
        self._symbols = Growing(np.uint8)
        self._confidences = Growing(np.float64)
        self._mixes = Growing(np.float64, shape_of(variants))
        self.milestones: list[Milestone] = []
        # (step, offset) for each finding that changed the proven offset.
        self._offsets = [(0, 0)]

    def __len__(self) -> int:
        return self.dropped_steps + len(self._segments)

    @property
    def segments(self) -> Ints:
        """The segment numbers of the steps that are still in memory."""
        return self._segments.values

    def segments_of(self, first: int = 0, stop: int | None = None) -> Ints:
        return self._segments.values[self._span(first, stop)]

    def readings(self, first: int = 0, stop: int | None = None) -> Readings:
        """The biases, symbols and confidences of a range of steps."""
        span = self._span(first, stop)
        return self._biases.values[span], self._symbols.values[span], self._confidences.values[span]

    def mixes(self, first: int = 0, stop: int | None = None) -> Floats:
        return self._mixes.values[self._span(first, stop)]

    @property
    def milestone_count(self) -> int:
        return self._dropped_milestones + len(self.milestones)

    def milestones_since(self, count: int) -> list[Milestone]:
        return self.milestones[count - self._dropped_milestones :]

    @property
    def findings(self) -> list[Finding]:
        return [milestone for milestone in self.milestones if isinstance(milestone, Finding)]

    @property
    def active_tests(self) -> list["History"]:
        """The tests that take new steps: this one, and the current correction if there is one."""
        return [self] if self.correction is None else [self, self.correction]

    def test_of(self, finding: Finding) -> "History":
        """The test that made this finding: this history or one of its corrections."""
        return self.corrections[finding.correction - 1 - self._dropped_corrections] if finding.correction else self

    def has_steps_of(self, finding: Finding) -> bool:
        """Whether the steps on which this finding rests are still in memory."""
        return finding.step - (finding.stretch or finding.step) >= self.dropped_steps

    def proven_offset(self, step: float = math.inf) -> int:
        """The offset of the test that made the latest finding up to this step.

        The signal search's offset is not used, because pirates can fake a lock but not a conviction.
        """
        return next((offset for since, offset in reversed(self._offsets) if since <= step), self._offsets[0][1])

    def append(self, code: Code, segment: int, symbol: int, confidence: float, mix: Any, blank: bool) -> None:
        """Add one step, given as reported. It is blank if its true segment lies outside the code."""
        true = segment - self.alignment.offset
        segment = min(max(true, 0), last_segment(code))
        blank |= segment != true
        self._segments.append(segment)
        self._biases.append(code.bias(segment))
        self._symbols.append(self.alignment.true_symbols(symbol))
        self._confidences.append(0.5 if blank else confidence)
        self._mixes.append(math.nan if blank else self.alignment.true_mixes(mix))

    def extend(self, code: Code, steps: Array, symbols: Bits, blank: Array | bool) -> None:
        """Like `append`, for an array of scored journal entries and their symbols."""
        if not len(steps):
            return
        true = steps["segment"].astype(np.int64) - self.alignment.offset
        segments = true.clip(0, last_segment(code))
        blank = blank | (segments != true)
        self._segments.extend(segments)
        self._biases.extend(code.biases(segments))
        self._symbols.extend(self.alignment.true_symbols(symbols))
        self._confidences.extend(np.where(blank, 0.5, steps["confidence"]))
        self._mixes.extend(np.where(blank, np.nan, self.alignment.true_mixes(steps["mix"]).T).T)

    def apply(self, milestone: Milestone) -> None:
        self.milestones.append(milestone)
        super().apply(milestone)
        match milestone:
            case Realigned():
                self._begin_correction(Alignment(milestone.offset, milestone.swapped), milestone.step)
                return
            case BackInStep():
                self.correction = None
            case NewChapter():
                self._drop_before(milestone.horizon)
            case Finding() if not self.number and self.test_of(milestone).alignment.offset != self.proven_offset():
                self._offsets.append((milestone.step, self.test_of(milestone).alignment.offset))
        if (correction := self.correction) is not None:
            if isinstance(milestone, NewChapter):
                milestone = replace(milestone, horizon=max(milestone.horizon - correction.first, 0))
            correction.apply(replace(milestone, step=max(milestone.step - correction.first, 0)))

    def save(self) -> dict[str, Any]:
        correction = self.correction
        return super().save() | {
            "steps": len(self),
            "marks": self.milestone_count,
            "corrections": self._dropped_corrections + len(self.corrections),
            "offset": self.proven_offset(),
            "correction": None if correction is None else (astuple(correction.alignment), correction.save()),
        }

    def load(self, saved: dict[str, Any]) -> None:
        """Resume from the result of `save`. Earlier steps and milestones are counted, but not loaded."""
        super().load(saved)
        self.dropped_steps, self._dropped_milestones = saved["steps"], saved["marks"]
        self._offsets = [(0, saved["offset"])]
        self._dropped_corrections = saved["corrections"]
        if saved["correction"]:
            alignment, saved_correction = saved["correction"]
            self._dropped_corrections -= 1
            self._add_correction(Alignment(*alignment), saved["steps"] - saved_correction["steps"]).load(
                saved_correction
            )

    def set_aside(self, row: int, first: int = 0, stop: int | None = None) -> Ints:
        """The indexes, within this range of steps, of those that a pardon excludes for this user."""
        segments = self.segments_of(first, stop)
        through = np.full(len(segments), -1)
        for milestone in self.pardons.get(row, ()):
            through[max(milestone.step - first, 0) :] = milestone.through
        return np.flatnonzero(segments <= through)

    def rows_set_aside(self) -> list[int]:
        """The pardoned rows for which the newest step does not count."""
        return [row for row, milestones in self.pardons.items() if self.segments[-1] <= milestones[-1].through]

    def witnesses(self, code: Code, basis: Basis, first: int = 0, stop: int | None = None) -> tuple[Witness, ...]:
        if not basis.witnesses:
            return ()
        rows, untils = zip(*basis.witnesses, strict=True)
        return tuple(map(Witness, code.rows(rows, self.segments_of(first, stop)), untils))

    def case(self, code: Code, row: int, basis: Basis, start: int, stop: int | None = None, first: int = 0) -> Case:
        basis = basis.within(first)
        return Case(
            *self.readings(first, stop),
            code.rows([row], self.segments_of(first, stop))[0],
            start,
            self.witnesses(code, basis, first, stop),
            basis.epoch,
            basis.since,
            self.set_aside(row, first, stop),
            self.mixes(first, stop),
            self.number,
            first,
            row,
            self.feed,
        )

    def case_of(self, code: Code, finding: Finding, to_date: bool = False) -> Case:
        """The case on which a finding rests, continued to the newest step if `to_date` is set."""
        test = self.test_of(finding)
        stop = finding.step - test.first
        first = stop - (finding.stretch or stop)
        return test.case(code, finding.row, finding.basis, finding.start, None if to_date else stop, first)

    def _span(self, first: int, stop: int | None) -> slice:
        return slice(max(first - self.dropped_steps, 0), None if stop is None else max(stop - self.dropped_steps, 0))

    def _add_correction(self, alignment: Alignment, first: int) -> "History":
        number = self._dropped_corrections + len(self.corrections) + 1
        self.correction = History(self.feed, self._variants, number, alignment, first)
        self.corrections.append(self.correction)
        return self.correction

    def _begin_correction(self, alignment: Alignment, first: int) -> None:
        """Start a correction with a copy of the feed's state, in which every earlier event is dated to step 0.

        The taint is reset, because it used the old segment numbers.
        """
        correction = self._add_correction(alignment, first)
        MilestoneState.load(correction, MilestoneState.save(self))
        correction.since = correction.grown = correction.demoted = correction.horizon = 0
        correction.tainted_through, correction.promoted = -1, None if self.promoted is None else 0
        correction.starts, correction.cut_off = dict.fromkeys(self.starts, 0), dict.fromkeys(correction.cut_off, 0)
        correction.caught = {row: None if until is None else 0 for row, until in self.caught.items()}
        correction.pardons = {row: [replace(milestones[-1], step=0)] for row, milestones in self.pardons.items()}

    def _drop_before(self, horizon: int) -> None:
        if (count := horizon - self.dropped_steps) <= 0:
            return
        for values in (self._segments, self._biases, self._symbols, self._confidences, self._mixes):
            values.drop_first(count)
        old = sum(milestone.step < horizon for milestone in self.milestones)
        self.dropped_steps = horizon
        self._dropped_milestones, self.milestones = self._dropped_milestones + old, self.milestones[old:]
        ended = sum(each.first + len(each) < horizon for each in self.corrections if each is not self.correction)
        self._dropped_corrections, self.corrections = self._dropped_corrections + ended, self.corrections[ended:]


def last_segment(code: Code) -> int:
    return MAX_SEGMENT if code.length is None else code.length - 1
