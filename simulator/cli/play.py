"""`tracer-sim play` and `tracer-sim demo`."""

from pathlib import Path
from typing import Annotated, Any

import typer

from simulator.pirates.scenario import Scenario
from tracer_service.cli.options import AsJson, Mqtt, Remote, asynchronous, from_fields, remote_command
from tracer_service.cli.output import warn_if_unproven
from tracer_service.errors import UserError
from tracer_service.tracing.settings import MAX_FEEDS, EventSettings

app = typer.Typer()
Seed = Annotated[int, typer.Option(help="The seed for the pirates' and the detector's random choices.")]


@remote_command(app)
@from_fields("pirates", Scenario, "Pirates and detector")
@from_fields("settings", EventSettings, "Event, if it has to be created", without={"own_code", "theta"})
async def play(
    remote: Remote,
    pirates: dict[str, Any],
    settings: dict[str, Any],
    event: Annotated[
        str, typer.Option(help="The event; created with 1,000 users if it does not exist.")
    ] = "simulation",
    feed: Annotated[str | None, typer.Option(help="The pirate feed's name.", show_default="pirate-SEED")] = None,
    feeds: Annotated[
        int, typer.Option(min=1, max=MAX_FEEDS, help="Play this many feeds at once, each with its own pirates.")
    ] = 1,
    account: Annotated[list[str] | None, typer.Option(help="Restream from this enrolled account; repeatable.")] = None,
    pace: Annotated[float, typer.Option(min=0, help="Seconds per segment; 0 is as fast as possible.")] = 0.0,
    mqtt: Mqtt = None,
    seed: Seed = 0,
    as_json: AsJson = False,
) -> None:
    """Restream against a running service. Exits 1 if a pirate escapes or an innocent user is accused."""
    from simulator.live import audience, progress
    from simulator.live.crowd import Crowd
    from simulator.live.match import Match, Report
    from tracer_service.protocol.client.detector import Detector

    if account and feeds > 1:
        raise UserError("give --account or --feeds, not both")
    implied = len(account) - pirates.get("spares", 0) if account else len(pirates.get("theta", ())) - 1
    if implied > 0:
        pirates.setdefault("pirates", implied)
    scenario = Scenario(**pirates)
    if account and len(set(account)) != scenario.accounts:
        raise UserError(f"the pirates need {scenario.accounts} different accounts, not {len(set(account))}")
    informed = {"theta": scenario.theta} if settings.get("score") == "neyman-pearson" else {}
    feed = feed or f"pirate-{seed}"
    async with remote.client() as client, Detector(await remote.broker(mqtt), event) as detector:
        room = {"users": max(1000, 10 * feeds * scenario.accounts), "max_feeds": max(feeds, EventSettings.max_feeds)}
        defaults = room | {"delay_segments": scenario.delay} | informed
        described = await audience.ensure_event(client, event, defaults, settings)
        warn_if_unproven(described)
        names = [f"{feed}-{number}" for number in range(feeds)] if feeds > 1 else [feed]
        audience.check_feeds_are_new(described, names)
        accounts = account or await audience.recruit(client, described, feed, feeds * scenario.accounts, seed)
        if feeds > 1:
            cast = [(Report(event, name, accounts[number::feeds]), scenario) for number, name in enumerate(names)]
            reports = await progress.watch_crowd(Crowd(client, detector, cast, seed), pace)
            progress.print_reports(reports, as_json)
            raise typer.Exit(max(map(progress.exit_status, reports)))
        report = await progress.watch(Match(client, detector, Report(event, feed, accounts), scenario, seed), pace)
    progress.print_report(report, as_json)
    raise typer.Exit(progress.exit_status(report))


@app.command()
@asynchronous
async def demo(
    users: Annotated[int, typer.Option(help="How many users to enrol.")] = 100_000,
    pirates: Annotated[int, typer.Option(help="How many of the users collude.")] = 5,
    scheme: Annotated[str, typer.Option(help="The event's tracing scheme.")] = EventSettings.scheme,
    plot: Annotated[Path, typer.Option(help="Where to save the score plot.")] = Path("out/demo-scores.png"),
    watch: Annotated[
        bool, typer.Option("--watch", help="Go at a watchable pace, and print the console's address.")
    ] = False,
    seed: Seed = 0,
    as_json: AsJson = False,
) -> None:
    """Run the whole system on this machine, catch the pirates, and leave nothing running."""
    from simulator.live import demo as whole_system
    from simulator.live import progress

    raise typer.Exit(progress.exit_status(await whole_system.run(users, pirates, scheme, seed, plot, watch, as_json)))
