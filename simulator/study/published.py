"""The studies behind docs/study.md. Every figure there is computed here; only the references are typed in."""

import math
from collections.abc import Callable, Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any

from simulator.pirates.scenario import Scenario
from simulator.study import plots
from simulator.study.doc_tables import replace_table
from simulator.study.monte_carlo import Cell, mean_with_margin, run_cells, summary
from simulator.study.trial import Trial
from tracer_service.tracing.plan import plan
from tracer_service.tracing.settings import EventSettings
from tracer_service.tracing.theory import channels
from tracer_service.tracing.theory.biases import Arcsine
from tracer_service.tracing.theory.scores import Likelihood, drift

MILLION = 10**6
Row = list[str]
Results = Callable[[Cell], list[Trial]]


def event(users: int, scheme: str, **options: Any) -> EventSettings:
    return EventSettings(users, scheme, max_feeds=1, **options)


TEN = Scenario(10)
ALL_ONE = Scenario(10, "all-1")
# The mean of a separate prototype, where there is one.
_PAPER: list[tuple[str, Cell, int | None]] = [
    ("`wald`", Cell(event(1000, "wald"), TEN, 200), 3230),
    ("`wald`, delay 30", Cell(event(1000, "wald", delay_segments=30), Scenario(10, delay=30), 200), 3518),
    ("`tardos`", Cell(event(1000, "tardos"), TEN, 60), 9467),
    ("`group-testing`, found items leave", Cell(event(1000, "group-testing"), ALL_ONE, 1000), 316),
    ("`group-testing`, found items stay", Cell(event(1000, "group-testing", mode="observe"), ALL_ONE, 1000), 397),
    ("`tardos`, all-1 score and attack", Cell(event(1000, "tardos", score="all-1"), ALL_ONE, 200), None),
    ("`tardos`, symmetric score", Cell(event(1000, "tardos", score="symmetric"), TEN, 20), None),
    ("`tardos-non-adaptive`", Cell(event(1000, "tardos-non-adaptive"), TEN, 20), None),
    ("`wald-two-sided`", Cell(event(1000, "wald-two-sided"), TEN, 50), None),
    ("`wald-truncated`", Cell(event(1000, "wald-truncated"), TEN, 50), None),
    ("`wald`, normalised", Cell(event(1000, "wald", normalise=True), TEN, 50), None),
    ("`multi-score`", Cell(event(1000, "multi-score"), TEN, 50), None),
    ("`curved`", Cell(event(1000, "curved"), TEN, 20), None),
    ("`joint`", Cell(event(1000, "joint"), TEN, 10), None),
]
# Users, scenario, and the mean that `universal` is required to reach.
TARGETS = [
    (1000, TEN, 3650),
    (MILLION, Scenario(1), 66),
    (MILLION, Scenario(3), 560),
    (MILLION, Scenario(5), 1400),
    (MILLION, TEN, 5200),
    (MILLION, ALL_ONE, 2000),
    (MILLION, Scenario(10, "majority"), 2400),
    (MILLION, Scenario(10, "minority"), 850),
    (MILLION, Scenario(10, "coin-flip"), 4150),
    (MILLION, Scenario(10, "scapegoat"), 800),
]
HARD_CASES = {
    "5 pirates, 5% symbol errors": Scenario(5, error_rate=0.05),
    "5 pirates, 10% errors with true confidences": Scenario(5, detector="soft", error_rate=0.1),
    "1 account that starts after 5,000 segments": Scenario(1, late=1, join_at=5000),
    "20 pirates": Scenario(20),
    "10 pirates, interleaving then all-1 from 2,000": Scenario(10, switch_to="all-1", switch_at=2000),
    "10 pirates, coin-flip then majority from 1,500": Scenario(10, "coin-flip", switch_to="majority", switch_at=1500),
    "1 pirate who swaps in 9 fresh accounts": Scenario(1, spares=9),
    "10 pirates, the worst θ for each decoder": Scenario(10, "worst-case", max_segments=50_000),
}
# Short matches among few users, where a large epsilon makes false accusations common enough to count.
FALSE_ACCUSATION_CASES = {
    **{attack: Scenario(3, attack) for attack in (*channels.RULES, "scapegoat", "worst-case")},
    "5% symbol errors": Scenario(3, error_rate=0.05),
    "true confidences": Scenario(3, detector="soft", error_rate=0.1),
    "a late account": Scenario(1, late=1, join_at=100),
    "twice max_colluders": Scenario(6),
    "a change of attack": Scenario(3, switch_to="minority", switch_at=30),
    "fresh accounts": Scenario(1, spares=4),
    "a detector that sends noise": Scenario(3, detector="noise"),
    "a detector that sends a constant": Scenario(3, detector="constant"),
    "overstated confidences": Scenario(3, detector="overconfident", error_rate=0.3),
    "confidences the wrong way round": Scenario(3, detector="backwards", error_rate=0.25),
}


def careless(scheme: str, **options: Any) -> EventSettings:
    return event(64, scheme, max_colluders=3, epsilon=0.5, **options)


def _parameters(_: Results) -> Iterator[Row]:
    wald, tardos = plan(event(1000, "wald")), plan(event(1000, "tardos"))
    yield ["Quantity", "Computed", "Paper"]
    yield ["Wald's η1", f"{wald['threshold']:.2f}", "13.82"]
    yield ["μ0", f"{wald['mu0']:.5f}", "-0.00343"]
    yield ["μ1", f"{wald['mu1']:.5f}", "0.00382"]
    yield ["Tardos ℓ", f"{tardos['length']:,}", "17,953"]
    yield ["Tardos boundary", f"{tardos['threshold_start']:.2f} to {tardos['threshold']:.4f}", "68.41 to 6.9078"]
    yield ["Tardos ℓ, all-1", f"{plan(event(1000, 'tardos', score='all-1'))['length']:,}", "459"]


def _limits(_: Results) -> Iterator[Row]:
    yield ["c", "2c² μ0", "2c² μ1"]
    for pirates in (10, 30, 100, 1000):
        theta = channels.named("interleaving", pirates)
        found = drift(Likelihood(theta), theta, Arcsine())
        yield [f"{pirates:,}", f"{2 * pirates**2 * found.mu0:.3f}", f"{2 * pirates**2 * found.mu1:.3f}"]


def _schemes(results: Results) -> Iterator[Row]:
    yield ["Scheme", "Runs", "Segments", "Reference", "Difference", "Most tainted", "Runs accusing an innocent"]
    for label, cell, reference in _PAPER:
        trials = results(cell)
        versus = [f"{reference:,}", f"{_mean(trials) / reference - 1:+.1%}"] if reference else ["", ""]
        wrong = sum(each.innocents_accused > 0 for each in trials)
        yield [label, f"{cell.runs:,}", _shown(trials), *versus, str(max(each.tainted for each in trials)), str(wrong)]


def _single_test(results: Results) -> Iterator[Row]:
    settings = event(1000, "wald", mode="observe")
    figures, trials = plan(settings), results(Cell(settings, TEN, 200, innocents=False))
    mean, margin = mean_with_margin([sum(each.catches) / len(each.catches) for each in trials])
    yield ["Wald's bound, η1 / μ1", "Measured time of one pirate's test"]
    yield [f"{figures['threshold'] / figures['mu1']:,.0f}", f"{mean:,.0f} ± {margin:,.0f}"]


def _targets(results: Results) -> Iterator[Row]:
    yield ["Users", "Pirates", "Attack", "`wald`", "`universal`", "Target", "Met", "Full runs that match"]
    for users, scenario, target in TARGETS:
        cell = Cell(event(users, "universal"), scenario, 200, innocents=False)
        # Against minority voting, Wald's test mostly runs into the limit of 100,000 segments.
        wald = replace(cell, settings=event(users, "wald"), runs=20 if scenario.attack == "minority" else 100)
        trials, full = results(cell), results(replace(cell, runs=3, innocents=True))
        matching = sum(one == other for one, other in zip(full, trials, strict=False))
        figures = [_shown(results(wald)), _shown(trials), f"{target:,}", "yes" if _mean(trials) <= target else "**no**"]
        yield [f"{users:,}", str(scenario.pirates), scenario.attack, *figures, f"{matching} of {len(full)}"]


def _hard_cases(results: Results) -> Iterator[Row]:
    yield ["Case", "`wald`", "`universal`"]
    for label, scenario in HARD_CASES.items():
        slow = scenario.pirates > 10 or scenario.attack == "worst-case"
        wald = Cell(event(MILLION, "wald"), scenario, 20 if slow else 100, innocents=False)
        universal = replace(wald, settings=event(MILLION, "universal"), runs=100)
        yield [label, _shown(results(wald)), _shown(results(universal))]


def _false_accusations(results: Results) -> Iterator[Row]:
    yield ["Case", "`wald`", "`universal`"]
    for label, scenario in FALSE_ACCUSATION_CASES.items():
        cells = [Cell(careless(name), replace(scenario, max_segments=300), 500) for name in ("wald", "universal")]
        shares = [summary(cell, results(cell)) for cell in cells]
        yield [
            label,
            *(f"{each['false_accusation_rate']:.3f} (at most {each['false_accusation_high']:.3f})" for each in shares),
        ]


def _mean(trials: list[Trial]) -> float:
    return mean_with_margin([each.segments for each in trials])[0]


def _shown(trials: list[Trial]) -> str:
    mean, margin = mean_with_margin([each.segments for each in trials])
    if unfinished := sum(not each.all_caught for each in trials):
        return f"{mean:,.0f} or more; {unfinished} of {len(trials)} unfinished"
    return f"{mean:,.0f} ± {math.ceil(margin or 0):,}"


_TABLES = {
    "parameters": _parameters,
    "limits": _limits,
    "schemes": _schemes,
    "single-test": _single_test,
    "targets": _targets,
    "hard-cases": _hard_cases,
    "false-accusations": _false_accusations,
}
_FIGURES = {
    "paper.png": [
        ("Wald, interleaving attack", event(1000, "wald"), TEN),
        ("Sequential Tardos, interleaving attack", event(1000, "tardos"), TEN),
        ("Wald, group testing", event(1000, "group-testing"), ALL_ONE),
        ("Sequential Tardos, group testing", event(1000, "tardos", score="all-1"), ALL_ONE),
    ],
    "minority.png": [
        ("wald, minority vote", event(MILLION, "wald"), Scenario(10, "minority", max_segments=5000)),
        ("universal, minority vote", event(MILLION, "universal"), Scenario(10, "minority")),
    ],
}


def regenerate(docs: Path, jobs: int | None) -> None:
    page = docs / "study.md"
    if not page.is_file():
        raise ValueError(f"{page} does not exist; give the docs folder of a checkout")
    results = run_cells(_cells(), jobs)
    for name, table in _TABLES.items():
        replace_table(page, name, list(table(results.__getitem__)))
    for name, panels in _FIGURES.items():
        plots.save_trials(panels, 0, docs / "images" / name)


def _cells() -> list[Cell]:
    """Every cell that the tables ask for, found by laying them out once over placeholder results."""
    cells: list[Cell] = []

    def note(cell: Cell) -> list[Trial]:
        cells.append(cell)
        return [Trial((1,), True, 0, segments, 0) for segments in (1, 2)]

    for table in _TABLES.values():
        list(table(note))
    return cells
