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

    against = Threat(**threat)
    planned = planner.plan(EventSettings.from_dict(settings), against)
    warn_if_unproven(planned)
    if as_json:
        return print_json(planned)
    catches, memory = planned.pop("catch"), planned.pop("memory")
    print_fields(planned | memory)
    conditions = "under the attack the scheme assumes" if against.assumed else f"from trial matches ({plain(threat)})"
    print(f"\nEstimated time until the last pirate is caught, {conditions}:")
    print_table(catches, ["pirates", "segments", "minutes", "delay_segments"])
    if any(catch["segments"] is None for catch in catches):
        print("Where there is no figure, the scheme does not catch them all in any useful time.")
