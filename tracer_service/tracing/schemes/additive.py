"""Schemes that add one score per segment. Each combines a bias distribution, score functions and a boundary."""

import math
from dataclasses import dataclass

import numpy as np

from tracer_service.tracing.code.keyed import Code, padded
from tracer_service.tracing.history.feed_history import Case, History
from tracer_service.tracing.history.milestones import Basis, Finding, Milestone, Reinstatement
from tracer_service.tracing.kernels import add_scores
from tracer_service.tracing.kernels.arrays import Array, Bits, Floats
from tracer_service.tracing.schemes.base import TOLERANCE, Forecast, Guarantee, Scheme, Verdict
from tracer_service.tracing.settings import EventSettings
from tracer_service.tracing.theory.biases import Biases
from tracer_service.tracing.theory.boundaries import Boundary
from tracer_service.tracing.theory.scores import Score


@dataclass(frozen=True)
class Lane:
    """One running score for every user. If a scheme has several lanes, a user's score is the highest of them."""

    score: Score
    # The lane's initial score: the log of its part of epsilon. That lets all lanes share one boundary.
    head_start: float = 0.0


@dataclass
class Additive(Scheme):
    settings: EventSettings
    biases: Biases
    lanes: tuple[Lane, ...]
    boundary: Boundary
    guarantee: Guarantee
    assumed: Floats
    length: int | None = None
    lower: float | None = None

    def __post_init__(self) -> None:
        self.threshold = self.level(self.length or 1)

    def level(self, step: int) -> float:
        return float(self.boundary(np.array([step]))[0])

    def assess(self, case: Case) -> Verdict:
        steps = np.arange(1, len(case.bits) + 1)
        path = np.full(len(steps), -np.inf)
        for lane in self.lanes:
            gains = lane.score(case.biases, case.symbols, case.confidences)[steps - 1, case.bits]
            gains[: case.start] = gains[case.set_aside] = 0
            path = np.maximum(path, lane.head_start + np.cumsum(gains))
        boundary = self.boundary(steps)
        if case.start or len(case.set_aside):
            # A pardoned user's test has fewer steps than the feed. Use the higher of the boundaries for the two counts.
            counted = steps > case.start
            counted[case.set_aside] = False
            boundary = np.maximum(boundary, self.boundary(np.maximum(counted.cumsum(), 1)))
        fell = self.lower is not None and bool((path <= self.lower).any())
        ran_out = len(steps) == self.length and path[-1] < boundary[-1]
        return Verdict(path, boundary, fell or bool(ran_out))

    def screen(self, code: Code, history: History) -> "AdditiveScreen":
        return AdditiveScreen(self, code.users, history)

    def screen_bytes(self, users: int | None = None) -> int:
        return 4 * len(self.lanes) * padded(users or self.settings.users)

    def scores(self) -> list[Score]:
        return [lane.score for lane in self.lanes]

    def forecast(self, pirates: int) -> Forecast:
        lane = self.lanes[min(pirates, len(self.lanes)) - 1]
        return Forecast(lane.score, self.boundary, lane.head_start)

    def figures(self) -> dict[str, float]:
        figures = super().figures()
        if self.length:
            figures["threshold_start"] = self.level(0)
        if self.lower is not None:
            figures["lower_threshold"] = self.lower
        return figures


class AdditiveScreen:
    """Keeps a float32 upper bound on each user's exact score in each lane, so it never misses a user.

    Each step adds a margin larger than its rounding error. Scores have a floor, which keeps that margin small in a long
    event. When a nominee is judged, `settle` removes the margin that they have accumulated.
    """

    period = 1

    def __init__(self, scheme: Additive, users: int, history: History) -> None:
        self._scheme = scheme
        self._history = history
        self._lanes = [add_scores.new_scores(padded(users)) for _ in scheme.lanes]
        for lane, (scores, _) in zip(scheme.lanes, self._lanes, strict=True):
            if lane.head_start:
                scores[:] = np.nextafter(np.float32(lane.head_start), np.float32(0))
        self._top = 0.0
        self._level = math.inf
        self._floor = -max(128.0, 2 * scheme.threshold)

    def add(self, column: Bits) -> None:
        step = len(self._history)
        reading = self._history.readings(step - 1)
        self._level = self._scheme.level(step)
        if math.isfinite(self._level):
            self._floor = min(self._floor, -2 * self._level)
        reach, self._top = max(self._top, -self._floor), -math.inf
        excused = self._history.rows_set_aside()
        for lane, (scores, tops) in zip(self._scheme.lanes, self._lanes, strict=True):
            kept = [(row, scores[row]) for row in excused]
            zero, one = lane.score(*reading)[0].tolist()
            margin = 2**-24 * (reach + 3 * max(abs(gain) for gain in (zero, one) if gain > -math.inf))
            top = add_scores.add_column(scores, tops, column[0], zero + margin, one + margin, self._floor)
            for row, score in kept:
                scores[row], tops[row // add_scores.BLOCK] = score, max(tops[row // add_scores.BLOCK], score)
                top = max(top, float(score))
            self._top = max(self._top, top)

    def notice(self, milestone: Milestone) -> None:
        if isinstance(milestone, Finding):
            self.settle(milestone.row, -math.inf)
        elif isinstance(milestone, Reinstatement) and milestone.fresh:
            for scores, _ in self._lanes:
                scores[milestone.row] = 0

    def nominate(self, enrolled: int) -> list[tuple[int, Basis]]:
        level = self._level - TOLERANCE
        return [(row, Basis()) for row in self.reaching(level, enrolled)] if self._top >= level else []

    def reaching(self, level: float, enrolled: int) -> list[int]:
        """The enrolled rows whose score is at least `level`, in order."""
        exact_level = np.float64(level)
        rows: set[int] = set()
        for scores, tops in self._lanes:
            for first in (np.flatnonzero(tops >= exact_level) * add_scores.BLOCK).tolist():
                block = scores[first : min(first + add_scores.BLOCK, enrolled)]
                rows.update((first + np.flatnonzero(block >= exact_level)).tolist())
        return sorted(rows)

    def settle(self, row: int, score: float) -> None:
        bound = np.nextafter(np.float32(max(score, self._floor)), np.float32(np.inf))
        for scores, _ in self._lanes:
            scores[row] = min(scores[row], bound)

    def leaders(self, count: int, enrolled: int) -> list[tuple[int, float]]:
        best: dict[int, float] = {}
        for scores, tops in self._lanes:
            # Search only the `count` + 1 blocks with the highest tops. At most one of those tops belongs to an
            # unenrolled row, so they contain at least `count` users who reach the lowest of the tops.
            blocks = np.argsort(-tops[: -(-enrolled // add_scores.BLOCK)], kind="stable")[: count + 1]
            level = tops[blocks[-1]] if len(blocks) > count else -np.inf
            for first in (blocks * add_scores.BLOCK).tolist():
                block = scores[first : min(first + add_scores.BLOCK, enrolled)]
                rows = np.flatnonzero(block >= level)
                if len(rows) > count:
                    rows = rows[np.argpartition(-block[rows], count)[:count]]
                for row, score in zip((first + rows).tolist(), block[rows].tolist(), strict=True):
                    best[row] = max(best.get(row, -math.inf), score)
        return sorted(best.items(), key=lambda leader: (-leader[1], leader[0]))[:count]

    def arrays(self) -> dict[str, Array]:
        return {f"scores{index}": scores for index, (scores, _) in enumerate(self._lanes)}

    def restore(self, arrays: dict[str, Array]) -> None:
        for index, (scores, tops) in enumerate(self._lanes):
            scores[:] = arrays[f"scores{index}"]
            tops[:] = np.maximum.reduceat(scores, np.arange(0, len(scores), add_scores.BLOCK))
        self._top = max(float(tops.max()) for _, tops in self._lanes)
