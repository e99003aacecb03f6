"""Score paths for plotting: the leaders and the accused of one feed, thinned to a few hundred points."""

from dataclasses import dataclass

import numpy as np

from tracer_service.runtime.queries.scores import FeedView
from tracer_service.tracing.feed.record import Outcome
from tracer_service.tracing.kernels.arrays import Array, Floats, Ints

_ACCUSED_SHOWN = 20


@dataclass(frozen=True)
class Path:
    row: int
    accused: bool
    # Pairs of a place in the journal and the score there.
    points: list[tuple[int, float]]


@dataclass(frozen=True)
class Chart:
    """Places count the feed's detections in order of arrival, but for repeats that said nothing new."""

    places: int
    paths: list[Path]
    boundary: list[tuple[int, float]]
    segments: list[tuple[int, int]]
    tainted: list[tuple[int, int]]


def chart(view: FeedView, points: int) -> Chart:
    event, journal = view.feed.event, view.record.journal
    history = view.record.history(event.code)
    places = np.flatnonzero(journal["outcome"] == Outcome.SCORED)
    stride = max(len(places) // points, 1)
    paths = []
    for finding in list(history.accused.values())[-_ACCUSED_SHOWN:]:
        path = event.scheme.assess(history.convicting(event.code, finding)).after(history.behind(finding).first).path
        paths.append(Path(finding.row, True, _thinned(places, path, stride)))
    for row, _ in view.status.summary.leaders:
        if row not in history.accused:
            path = event.scheme.review(event.code, history, row).path
            paths.append(Path(row, False, _thinned(places, path, stride)))
    shown = _sample(len(places), stride)
    levels = np.array([event.scheme.level(step + 1) for step in shown.tolist()])
    everywhere = _sample(len(journal), max(len(journal) // points, 1))
    return Chart(
        len(journal),
        paths,
        _finite(places[shown], levels),
        list(zip(everywhere.tolist(), journal["segment"][everywhere].tolist(), strict=True)),
        _stretches(journal["outcome"] == Outcome.TAINTED),
    )


def _sample(count: int, stride: int) -> Ints:
    """Every stride-th index, and the last."""
    return np.union1d(np.arange(0, count, stride), np.arange(count)[-1:])


def _thinned(places: Ints, path: Floats, stride: int) -> list[tuple[int, float]]:
    shown = _sample(len(path), stride)
    return _finite(places[shown], path[shown])


def _finite(places: Ints, values: Floats) -> list[tuple[int, float]]:
    kept = np.isfinite(values)
    return list(zip(places[kept].tolist(), values[kept].round(3).tolist(), strict=True))


def _stretches(marked: Array) -> list[tuple[int, int]]:
    """The first place of each run, and the one after its last."""
    edges = np.flatnonzero(np.diff(marked, prepend=False, append=False))
    return list(zip(edges[::2].tolist(), edges[1::2].tolist(), strict=True))
