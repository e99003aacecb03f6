"""The `tracer` command: the list of all its subcommands."""

import os
from typing import Annotated

import typer

from tracer_service import __version__
from tracer_service.cli import errors
from tracer_service.cli.one_machine import up
from tracer_service.cli.pirates import detections, drill, feeds, sources, watch
from tracer_service.cli.results import evidence, replay, report
from tracer_service.cli.service import backups, notices, operators, serve
from tracer_service.cli.setup import bans, events, plan, roster, users
from tracer_service.cli.stream import check_stream, edge, edges, encode, origin

app = errors.new_app("Trace live pirate restreams to the accounts behind them.")
for commands in (
    up.app,
    serve.app,
    encode.app,
    origin.app,
    edge.app,
    check_stream.app,
    watch.app,
    drill.app,
    plan.app,
    detections.app,
    evidence.app,
    replay.app,
    report.app,
    backups.app,
):
    app.add_typer(commands)
app.add_typer(bans.app, name="bans")
app.add_typer(edges.app, name="edges")
app.add_typer(events.app, name="events")
app.add_typer(feeds.app, name="feeds")
app.add_typer(notices.app, name="notices")
app.add_typer(operators.app, name="operators")
app.add_typer(roster.app, name="roster")
app.add_typer(sources.app, name="sources")
app.add_typer(users.app, name="users")


def print_version(asked: bool) -> None:
    if asked:
        print(f"tracer {__version__}")
        raise typer.Exit


@app.callback()
def common(
    url: Annotated[str | None, typer.Option(help="The service; also TRACER_URL, or after the command.")] = None,
    version: Annotated[bool, typer.Option("--version", callback=print_version, help="Print the version.")] = False,
) -> None:
    if url:
        os.environ["TRACER_URL"] = url


def main() -> None:
    errors.run(app)
