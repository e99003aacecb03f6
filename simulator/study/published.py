"""The studies behind docs/figures/study.md. Every figure there is computed here, for the matches in cases.py."""

import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import replace
from pathlib import Path

from simulator.pirates.scenario import Scenario
from simulator.study import cases, plots
from simulator.study.cases import ALL_ONE, MILLION, TEN, careless, event
from simulator.study.doc_tables import replace_table
from simulator.study.monte_carlo import Cell, mean_with_margin, run_cells, summary
from simulator.study.trial import Trial
from tracer_service.errors import UserError
from tracer_service.tracing.plan.planner import plan
from tracer_service.tracing.settings import EventSettings
from tracer_service.tracing.theory import channels
from tracer_service.tracing.theory.biases import Arcsine
from tracer_service.tracing.theory.scores import Likelihood, drift

Row = list[str]
Results = Callable[[Cell], list[Trial]]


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
    yield ["Scheme", "Runs", "Segments", "Most tainted", "Runs accusing an innocent"]
    for label, cell in cases.PAPER:
        trials = results(cell)
        wrong = sum(each.innocents_accused > 0 for each in trials)
        yield [label, f"{cell.runs:,}", _formatted(trials), str(max(each.tainted for each in trials)), str(wrong)]


def _single_test(results: Results) -> Iterator[Row]:
    settings = event(1000, "wald", mode="observe")
    figures, trials = plan(settings), results(Cell(settings, TEN, 200, innocents=False))
    mean, margin = mean_with_margin([sum(each.catches) / len(each.catches) for each in trials])
    yield ["Wald's bound, η1 / μ1", "Measured time of one pirate's test"]
    yield [f"{figures['threshold'] / figures['mu1']:,.0f}", f"{mean:,.0f} ± {margin:,.0f}"]


def _attacks(results: Results) -> Iterator[Row]:
    yield ["Users", "Pirates", "Attack", "`wald`", "`universal`"]
    for users, scenario, _ in cases.TARGETS:
        cell = Cell(event(users, "universal"), scenario, 200, innocents=False)
        # Against minority voting, Wald's test mostly runs into the limit of 100,000 segments.
        wald = replace(cell, settings=event(users, "wald"), runs=20 if scenario.attack == "minority" else 100)
        _check_innocents_change_nothing(results, cell, 3)
        figures = [_formatted(results(wald)), _formatted(results(cell))]
        yield [f"{users:,}", str(scenario.pirates), scenario.attack, *figures]


def _hard_cases(results: Results) -> Iterator[Row]:
    yield ["Case", "`wald`", "`universal`"]
    for label, scenario in cases.HARD_CASES.items():
        slow = scenario.pirates > 10 or scenario.attack == "worst-case"
        wald = Cell(event(MILLION, "wald"), scenario, 20 if slow else 100, innocents=False)
        universal = replace(wald, settings=event(MILLION, "universal"), runs=100)
        yield [label, _formatted(results(wald)), _formatted(results(universal))]


def _turns(results: Results) -> Iterator[Row]:
    yield ["Pirates", "A turn lasts", "Segments"]
    for scenario, _ in cases.TURNS:
        cell = _among_a_million(scenario, 20 if scenario.pirates > 20 else 60)
        _check_innocents_change_nothing(results, cell, 1)
        yield [str(scenario.pirates), _turn(scenario), _formatted(results(cell))]


def _worst_switchers(results: Results) -> Iterator[Row]:
    yield ["A turn lasts", "In the search", "With fresh seeds"]
    for cell in sorted(_SEARCH, key=lambda cell: -_mean(results(cell)))[:3]:
        yield [
            _turn(cell.scenario),
            _formatted(results(cell)),
            _formatted(results(replace(cell, runs=40, seed=cell.runs))),
        ]


def _averaging(results: Results) -> Iterator[Row]:
    scales = [f"Scale {scale:g}" for scale in cases.SCALES]
    yield ["Pirates", "Noise", *scales]
    for scenario, _ in cases.AVERAGING:
        cells = [_among_a_million(replace(scenario, mix_scale=scale), 30) for scale in cases.SCALES]
        _check_innocents_change_nothing(results, cells[0], 1)
        yield [str(scenario.pirates), f"{scenario.mix_noise:g}", *(_formatted(results(each)) for each in cells)]


def _out_of_step(results: Results) -> Iterator[Row]:
    yield ["Case", "In step", "Out of step"]
    for label, scenario in cases.OUT_OF_STEP.items():
        in_step, trials = (
            [replace(run, segments=run.segments - each.join_at) for run in results(_among_a_million(each, 40))]
            for each in (replace(scenario, offset=0, swapped=False, offset_at=0), scenario)
        )
        yield [label, _formatted(in_step), _formatted(trials)]


def _variants(results: Results) -> Iterator[Row]:
    yield ["Pirates", "2 variants", "4", "8"]
    for label, (scenario, _) in cases.VARIANTS.items():
        runs = 200 if scenario.pirates == 1 else 30
        cells = [
            Cell(event(MILLION, "universal", variants=each), scenario, runs, innocents=False) for each in (2, 4, 8)
        ]
        yield [label, *(_formatted(results(cell)) for cell in cells)]


def _everyday(results: Results) -> Iterator[Row]:
    yield ["Pirates", "Segments", "Minutes"]
    settings = EventSettings(MILLION)
    for label, scenario in cases.EVERYDAY.items():
        trials = results(Cell(settings, scenario, 20 if scenario.pirates > 20 else 50, innocents=False))
        yield [label, _formatted(trials), f"{_mean(trials) * settings.segment_seconds / 60:,.1f}"]


def _false_accusations(results: Results) -> Iterator[Row]:
    yield ["Scheme", *_SHARES]
    usual = [each for name, each in cases.FALSE_ACCUSATION_CASES.items() if name not in cases.VARIANT_DETECTORS]
    short = [(replace(scenario, max_segments=300), 500) for scenario in usual]
    long = [(scenario, 200) for scenario in cases.MISALIGNED_CASES.values()]
    for name in ("wald", "universal"):
        yield [f"`{name}`", *_shares(results, [Cell(careless(name), *each) for each in short + long])]


def _false_accusations_with_variants(results: Results) -> Iterator[Row]:
    yield ["Variants", *_SHARES]
    scenarios = [replace(each, max_segments=150) for each in cases.FALSE_ACCUSATION_CASES.values()]
    for variants in (4, 8):
        settings = careless("universal", variants=variants)
        yield [str(variants), *_shares(results, [Cell(settings, each, 40) for each in scenarios])]


def _shares(results: Results, cells: list[Cell]) -> Row:
    found = [summary(cell, results(cell)) for cell in cells]
    shares, ends = ([each[f"false_accusation_{figure}"] for each in found] for figure in ("rate", "high"))
    return [f"{share:.3f}" for share in (min(shares), max(shares), max(ends))]


def _among_a_million(scenario: Scenario, runs: int) -> Cell:
    return Cell(event(MILLION, "universal"), scenario, runs, innocents=False)


def _check_innocents_change_nothing(results: Results, cell: Cell, runs: int) -> None:
    """Check that scoring only the pirates gives the same results as scoring every user, in the first `runs` runs."""
    if results(replace(cell, runs=runs, innocents=True))[:runs] != results(cell)[:runs]:
        raise RuntimeError(f"the innocent users' rows change the result of {cell}")


def _turn(scenario: Scenario) -> str:
    length = f"{scenario.turn:g}, in rotation" if scenario.rotation else f"{scenario.turn:g} on average"
    return length + (f", shares from 1 to {max(scenario.shares):g}" if scenario.shares else "")


def _mean(trials: list[Trial]) -> float:
    return mean_with_margin([each.segments for each in trials])[0]


def _formatted(trials: list[Trial]) -> str:
    mean, margin = mean_with_margin([each.segments for each in trials])
    if unfinished := sum(not each.all_caught for each in trials):
        return f"{mean:,.0f} or more; {unfinished} of {len(trials)} unfinished"
    return f"{mean:,.0f} ± {math.ceil(margin or 0):,}"


_SHARES = ["Lowest share", "Highest share", "Highest end of a 95% interval"]
_SEARCH = [_among_a_million(scenario, 20) for scenario in cases.SWITCHERS]
_TABLES = {
    "everyday": _everyday,
    "parameters": _parameters,
    "limits": _limits,
    "schemes": _schemes,
    "single-test": _single_test,
    "attacks": _attacks,
    "hard-cases": _hard_cases,
    "turns": _turns,
    "worst-switchers": _worst_switchers,
    "averaging": _averaging,
    "out-of-step": _out_of_step,
    "variants": _variants,
    "false-accusations": _false_accusations,
    "false-accusations-variants": _false_accusations_with_variants,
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


def regenerate(docs: Path, jobs: int | None, only: Sequence[str] = ()) -> None:
    """Replace the tables that `only` names, or else all tables and figures."""
    if unknown := set(only) - set(_TABLES):
        raise UserError(f"there is no table {min(unknown)}; the tables are {', '.join(_TABLES)}")
    tables = {name: _TABLES[name] for name in only or _TABLES}
    # Either the manual's folder or that of the page may be given.
    docs = docs / "figures" if (docs / "figures").is_dir() else docs
    page = docs / "study.md"
    if not page.is_file():
        raise UserError(f"{page} does not exist; give the docs folder of a checkout")
    # Run the search first, because its results decide which other cells its table needs.
    results = run_cells(_SEARCH if "worst-switchers" in tables else [], jobs)
    results |= run_cells(_missing(tables.values(), results), jobs)
    for name, table in tables.items():
        replace_table(page, name, list(table(results.__getitem__)))
    for name, panels in () if only else _FIGURES.items():
        plots.save_trials(panels, 0, docs / "images" / name)


def _missing(tables: Iterable[Callable[[Results], Iterator[Row]]], results: dict[Cell, list[Trial]]) -> list[Cell]:
    """Find the cells that the tables need and `results` lacks, by building each table with placeholder results."""
    cells: list[Cell] = []

    def note(cell: Cell) -> list[Trial]:
        if cell in results:
            return results[cell]
        cells.append(cell)
        return [Trial((1,), True, 0, segments, 0) for segments in (1, 2)]

    for table in tables:
        list(table(note))
    return cells
