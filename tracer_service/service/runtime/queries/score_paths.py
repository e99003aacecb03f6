"""The data for a feed's score chart: its leaders and accused users, reduced to a few hundred points each."""

from dataclasses import dataclass

import numpy as np

from tracer_service.service.runtime.queries.scores import FeedView
from tracer_service.tracing.feed.record import Outcome
from tracer_service.tracing.kernels.arrays import Array, Floats, Ints
from tracer_service.tracing.schemes.base import Verdict

_ACCUSED_SHOWN = 20


@dataclass(frozen=True)
class Path:
    row: int
    accused: bool
    # Pairs of a journal index and the score at that index.
    points: list[tuple[int, float]]


@dataclass(frozen=True)
class Chart:
    """A feed's chart.

    A "place" is an index in its journal, which lists detections as they arrived, less redeliveries.
    """

    # The chart covers the places from `first` up to, but not including, `places`.
    first: int
    places: int
    paths: list[Path]
    boundary: list[tuple[int, float]]
    segments: list[tuple[int, int]]
    tainted: list[tuple[int, int]]


def chart(view: FeedView, points: int) -> Chart:
    event, journal, first = view.feed.event, view.record.journal, view.record.entries_before
    history = view.record.history(event.code)
    places = first + np.flatnonzero(journal["outcome"] == Outcome.SCORED)
    stride = max(len(places) // points, 1)

    def drawn(row: int, accused: bool, verdict: Verdict) -> Path:
        shown = _sample(len(verdict.path), stride)
        return Path(
            row, accused, _finite(places[verdict.first - view.record.steps_before + shown], verdict.path[shown])
        )

    findings = [each for each in history.accused.values() if each and history.has_steps_of(each)][-_ACCUSED_SHOWN:]
    paths = [
        drawn(each.row, True, event.scheme.assess(history.case_of(event.code, each)).after(history.test_of(each).first))
        for each in findings
    ]
    leaders = (row for row, _ in view.status.summary.leaders if not history.is_accused(row))
    paths += (drawn(row, False, event.scheme.review(event.code, history, row)) for row in leaders)
    shown = _sample(len(places), stride)
    levels = np.array([event.scheme.level(view.record.steps_before + step + 1) for step in shown.tolist()])
    everywhere = _sample(len(journal), max(len(journal) // points, 1))
    return Chart(
        first,
        first + len(journal),
        paths,
        _finite(places[shown], levels),
        list(zip((first + everywhere).tolist(), journal["segment"][everywhere].tolist(), strict=True)),
        _runs(journal["outcome"] == Outcome.TAINTED, first),
    )


def _sample(count: int, stride: int) -> Ints:
    """Every stride-th index, and the last."""
    return np.union1d(np.arange(0, count, stride), np.arange(count)[-1:])


def _finite(places: Ints, values: Floats) -> list[tuple[int, float]]:
    kept = np.isfinite(values)
    return list(zip(places[kept].tolist(), values[kept].round(3).tolist(), strict=True))


def _runs(chosen: Array, first: int) -> list[tuple[int, int]]:
    """Return each run of true values as a (start, end) pair of places, with `end` exclusive."""
    edges = first + np.flatnonzero(np.diff(chosen, prepend=False, append=False))
    return list(zip(edges[::2].tolist(), edges[1::2].tolist(), strict=True))
