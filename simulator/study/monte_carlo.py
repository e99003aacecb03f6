"""Seeded Monte Carlo comparisons on the production tracing code, across cores."""

import multiprocessing
import os
import statistics
from collections.abc import Sequence
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass
from typing import Any

from scipy import stats

from simulator.pirates.scenario import Scenario
from simulator.study import trial
from simulator.study.trial import Trial
from tracer_service.cli.output import progress
from tracer_service.tracing.schemes import build_scheme
from tracer_service.tracing.settings import EventSettings

_RUNS_PER_TASK = 5


@dataclass(frozen=True)
class Cell:
    """One scheme against one scenario. Run r has the seed `seed + r`, so all cells use the same random choices."""

    settings: EventSettings
    scenario: Scenario
    runs: int
    innocents: bool = True
    seed: int = 0


def run_cells(cells: Sequence[Cell], jobs: int | None = None) -> dict[Cell, list[Trial]]:
    """Run every cell's trials in parallel. The results do not depend on the number of jobs."""
    results: dict[Cell, list[Trial]] = {cell: [] for cell in cells}
    for cell in results:
        build_scheme(cell.settings)
    tasks = [(cell, first) for cell in results for first in range(0, cell.runs, _RUNS_PER_TASK)]
    # There is already a worker for each core, so extra BLAS threads would only compete with them.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    with ProcessPoolExecutor(jobs, multiprocessing.get_context("spawn")) as pool, progress() as bar:
        counter = bar.add_task("Runs", total=sum(cell.runs for cell in results), detail="")
        for (cell, _), trials in zip(tasks, pool.map(_run_some, tasks), strict=True):
            results[cell] += trials
            bar.update(counter, advance=len(trials), detail=f"{cell.settings.scheme}, {cell.scenario.attack}")
    return results


def _run_some(task: tuple[Cell, int]) -> list[Trial]:
    cell, first = task
    runs = range(first, min(first + _RUNS_PER_TASK, cell.runs))
    return [trial.run(cell.settings, cell.scenario, cell.seed + run, cell.innocents) for run in runs]


def mean_with_margin(values: Sequence[float]) -> tuple[float, float | None]:
    """Return the mean, and the half-width of its 95% confidence interval."""
    if len(values) < 2:
        return statistics.fmean(values), None
    return statistics.fmean(values), float(stats.t.ppf(0.975, len(values) - 1) * stats.sem(values))


def summary(cell: Cell, trials: Sequence[Trial]) -> dict[str, Any]:
    """Summarise a cell's trials.

    An unfinished run counts with the segments that it played, which makes the mean a lower bound.
    """
    segments = [each.segments for each in trials]
    mean, margin = mean_with_margin(segments)
    wrong = sum(each.innocents_accused > 0 for each in trials)
    interval = stats.binomtest(wrong, len(trials)).proportion_ci()
    false = {
        "false_accusation_rate": wrong / len(trials),
        "false_accusation_low": round(float(interval.low), 4),
        "false_accusation_high": round(float(interval.high), 4),
    }
    return {
        "users": cell.settings.users,
        "pirates": cell.scenario.pirates,
        "runs": len(trials),
        "all_caught": sum(each.all_caught for each in trials),
        "mean_segments": round(mean, 1),
        "ci95": None if margin is None else round(margin, 1),
        "sd": round(statistics.pstdev(segments), 1),
        "mean_tainted": round(statistics.fmean(each.tainted for each in trials), 1),
        "bound": build_scheme(cell.settings).guarantee.bound,
        **(false if cell.innocents else dict.fromkeys(false)),
    }
