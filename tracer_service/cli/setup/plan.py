"""`tracer plan`."""

from typing import Any

import typer

from tracer_service.cli.options import AsJson, from_fields
from tracer_service.cli.output import plain, print_fields, print_json, print_table, warn_if_unproven
from tracer_service.tracing.plan.threat import Threat
from tracer_service.tracing.settings import EventSettings

app = typer.Typer()
with_settings = from_fields("settings", EventSettings, "Event", without={"own_code"})


@app.command()
@with_settings
@from_fields("threat", Threat, "Pirates and detector")
def plan(settings: dict[str, Any], threat: dict[str, Any], as_json: AsJson = False) -> None:
    """Estimate an event's threshold, the time to catch the pirates, the cost of their delay, and the memory needed."""
    from tracer_service.tracing.plan import planner

    against, chosen = Threat(**threat), EventSettings.from_dict(settings)
    planned, choices = planner.plan(chosen, against), planner.choices(chosen, against)
    warn_if_unproven(planned)
    if as_json:
        return print_json(planned | {"choices": choices})
    catches, memory = planned.pop("catch"), planned.pop("memory")
    print_fields(planned | memory)
    conditions = "under the attack the scheme assumes" if against.assumed else f"from trial matches ({plain(threat)})"
    print(f"\nEstimated time until the last pirate is caught, {conditions}:")
    print_table(catches, ["pirates", "segments", "minutes", "delay_segments"])
    if any(catch["segments"] is None for catch in catches):
        print("Where there is no figure, the scheme does not catch them all in any useful time.")
    print(f"\nMinutes to catch {choices[0]['pirates']} with other numbers of variants and lengths of segment:")
    rows: dict[int, dict[str, Any]] = {}
    for each in choices:
        row = rows.setdefault(each["variants"], {name: each[name] for name in ("variants", "encoder_cores")})
        row[f"{each['segment_seconds']:g} s, {each['bits']:.0%} bits"] = each["minutes"]
    print_table(list(rows.values()), list(rows[2]))
    print("The cores are for x264 at 720p and 360p. The bits are what each viewer needs for the same quality.")
