"""`tracer-sim study`."""

import json
from pathlib import Path
from typing import Annotated, Any

import typer

from simulator.pirates.scenario import ATTACKS, Scenario
from tracer_service.cli.options import AsJson, from_fields
from tracer_service.cli.output import note, print_json, print_table
from tracer_service.errors import UserError
from tracer_service.importing import spreadsheet
from tracer_service.tracing.settings import EventSettings

app = typer.Typer()
_COLUMNS = ["scheme", "attack", "runs", "all_caught", "mean_segments", "ci95", "false_accusation_rate", "bound"]
_SHARED = ("users", "max_colluders", "epsilon", "delay_segments", "max_feeds", "mode", "variants")


@app.command()
@from_fields("pirates", Scenario, "Pirates and detector", without={"attack"})
@from_fields("settings", EventSettings, "Event", without=set(EventSettings.__dataclass_fields__) - set(_SHARED))
def study(
    pirates: dict[str, Any],
    settings: dict[str, Any],
    scheme: Annotated[
        list[str] | None,
        typer.Option(
            help="A scheme, with any options as in tardos:score=all-1; repeatable.", show_default="wald, universal"
        ),
    ] = None,
    attack: Annotated[list[str] | None, typer.Option(help=f"Repeatable. One of: {', '.join(ATTACKS)}.")] = None,
    runs: Annotated[int, typer.Option(min=1, help="How many matches to play for each scheme and attack.")] = 100,
    seed: Annotated[int, typer.Option(help="The seed of the first run. Each further run adds 1.")] = 0,
    jobs: Annotated[
        int | None, typer.Option(min=1, help="How many processes to use.", show_default="one per core")
    ] = None,
    skip_innocents: Annotated[
        bool,
        typer.Option("--skip-innocents", help="Score only the pirates. It gives the same catch times much faster."),
    ] = False,
    csv: Annotated[Path | None, typer.Option(help="Also write the table to this file.")] = None,
    plot: Annotated[Path | None, typer.Option(help="Draw the first run of each row in this file.")] = None,
    docs: Annotated[
        Path | None, typer.Option(help="Instead, regenerate the tables and figures in this folder.")
    ] = None,
    table: Annotated[
        list[str] | None, typer.Option(help="With --docs: regenerate only this table; repeatable.")
    ] = None,
    as_json: AsJson = False,
) -> None:
    """Compare schemes against attacks, with no servers. Here the event defaults to 1,000 users and one feed."""
    from simulator.study import plots, published
    from simulator.study.monte_carlo import Cell, run_cells, summary
    from tracer_service.tracing.schemes import build_scheme

    if docs:
        return published.regenerate(docs, jobs, table or ())
    if "theta" in pirates:
        if attack:
            raise UserError("give --attack or --theta, not both")
        pirates = {"pirates": len(pirates["theta"]) - 1} | pirates
    shared = {"users": 1000, "max_feeds": 1, "delay_segments": pirates.get("delay", 0)} | settings
    cells = {}
    for name in scheme or (["wald", "universal"] if shared.get("variants", 2) == 2 else ["universal"]):
        chosen = EventSettings.from_dict(shared | _parse_scheme(name))
        if (guarantee := build_scheme(chosen).guarantee).bound != "proven":
            note(f"warning: {name}: {guarantee.note}")
        for each in attack or [Scenario.attack]:
            label = "theta" if "theta" in pirates else each
            cells[name, label] = Cell(chosen, Scenario(attack=each, **pirates), runs, not skip_innocents, seed)
    results = run_cells(list(cells.values()), jobs)
    rows = [{"scheme": key[0], "attack": key[1], **summary(cell, results[cell])} for key, cell in cells.items()]
    print_json({"results": rows}) if as_json else print_table(rows, _COLUMNS)
    if csv:
        csv.write_bytes(spreadsheet.to_csv(rows, list(rows[0])))
    if plot:
        plots.save_trials([(", ".join(key), cell.settings, cell.scenario) for key, cell in cells.items()], seed, plot)


def _parse_scheme(text: str) -> dict[str, Any]:
    """Parse a --scheme value, NAME[:OPTION=VALUE]..., into event settings."""
    name, *options = text.split(":")
    chosen: dict[str, Any] = {"scheme": name}
    for option in options:
        key, _, value = option.partition("=")
        try:
            chosen[key.replace("-", "_")] = json.loads(value or "true")
        except ValueError:
            chosen[key.replace("-", "_")] = value
    return chosen
