"""Score paths with their boundaries, as in the paper's figures."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from simulator.pirates.scenario import Scenario
from simulator.study import trial
from tracer_service.tracing.settings import EventSettings

_PIRATE, _INNOCENT, _BOUNDARY, _TAINTED = "#c8372d", "#3f8f5f", "#1d2733", "#f3dfae"
_INNOCENTS_DRAWN = 80


def save_feed(chart: dict[str, Any], title: str, path: Path) -> None:
    """Draw the reply of a feed's `paths` route."""
    figure = Figure(figsize=(9, 4.8), layout="constrained")
    axes = figure.subplots()
    for first, stop in chart["tainted"]:
        axes.axvspan(first, stop, color=_TAINTED, linewidth=0, label="tainted, discarded")
    for each in chart["paths"]:
        _draw_path(axes, np.array(each["points"]).reshape(-1, 2), each["accused"], "accused", "highest of the rest")
    axes.plot(*np.array(chart["boundary"]).reshape(-1, 2).T, color=_BOUNDARY, label="threshold")
    _finish(axes, title)
    _save(figure, path)


def save_trials(panels: Sequence[tuple[str, EventSettings, Scenario]], seed: int, path: Path) -> None:
    """Play one match for each panel, and draw the scores of the pirates and of a sample of innocent users."""
    columns = min(len(panels), 2)
    rows = -(-len(panels) // columns)
    figure = Figure(figsize=(6 * columns, 3.6 * rows), layout="constrained")
    for index, (title, settings, scenario) in enumerate(panels, 1):
        axes = figure.add_subplot(rows, columns, index)
        _draw_trial(axes, settings, scenario, seed)
        _finish(axes, title)
    _save(figure, path)


def _draw_trial(axes: Axes, settings: EventSettings, scenario: Scenario, seed: int) -> None:
    tracer = trial.new_tracer(settings, seed, min(settings.users, scenario.accounts + _INNOCENTS_DRAWN))
    trial.play(tracer, scenario, seed)
    history, scheme = tracer.history, tracer.scheme
    steps, first = np.arange(1, len(history) + 1), history.dropped_steps
    for row in reversed(range(tracer.code.users)):
        finding = history.accused.get(row)
        # Draw the score from the start of the feed, and not only over the stretch that led to the accusation.
        case = history.case(tracer.code, row, finding.basis if finding else scheme.basis(history), 0, first=first)
        points = np.column_stack([steps[first:], scheme.assess(case).path])[: finding and finding.step - first]
        thinned = points[:: -max(len(steps) // 600, 1)][::-1]
        _draw_path(axes, thinned, row < scenario.accounts, "pirates", "innocent users")
    levels = np.array([scheme.level(step) for step in steps.tolist()])
    axes.plot(steps, levels, color=_BOUNDARY, label="boundary")
    if len(steps) == scheme.length:
        axes.vlines(scheme.length, scheme.threshold, axes.get_ylim()[1], color=_BOUNDARY)
    if (lower := scheme.figures().get("lower_threshold")) is not None:
        axes.axhline(lower, color=_BOUNDARY, linestyle="--", label="acquittal")


def _draw_path(axes: Axes, points: Any, guilty: bool, guilty_label: str, other_label: str) -> None:
    colour, width, alpha = (_PIRATE, 1.1, 0.9) if guilty else (_INNOCENT, 0.7, 0.4)
    axes.plot(*points.T, color=colour, linewidth=width, alpha=alpha, label=guilty_label if guilty else other_label)
    if guilty and len(points):
        axes.plot(*points[-1], "o", color=colour, markersize=4)


def _finish(axes: Axes, title: str) -> None:
    low, high = axes.get_ylim()
    axes.set(xlabel="segments", ylabel="score", ylim=(max(low - 0.08 * (high - low), -1.5 * abs(high)), high))
    axes.set_title(title, loc="left", parse_math=False)
    axes.margins(x=0.01)
    axes.spines[["top", "right"]].set_visible(False)
    handles, labels = axes.get_legend_handles_labels()
    distinct = dict(zip(labels, handles, strict=True))
    axes.legend(distinct.values(), distinct.keys(), loc="lower left", ncols=4, fontsize="small", framealpha=0.9)


def _save(figure: Figure, path: Path) -> None:
    path.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(path, dpi=100)
