"""`tracer up`."""

import os
import signal
from pathlib import Path
from typing import Annotated, Any
from urllib.parse import urlencode

import typer

from tracer_service.cli import programs
from tracer_service.cli.options import EventName
from tracer_service.cli.output import note
from tracer_service.cli.setup.plan import with_settings
from tracer_service.cli.stream.encode import FieldRate, Input, Insecure, Ladder, Loop, Programme
from tracer_service.cli.stream.origin import ArchiveHours

app = typer.Typer()


@app.command()
@with_settings
def up(
    event: EventName,
    source: Input,
    embedded: Annotated[
        Path,
        typer.Option(metavar="DIR", envvar="TRACER_EMBEDDED", help="The folder for the data, secrets, video and logs."),
    ],
    settings: dict[str, Any],
    listen: Annotated[
        str | None,
        typer.Option(metavar="HOST:PORT", help="For the console and the API.", show_default="127.0.0.1:8080, if free"),
    ] = None,
    edge_listen: Annotated[
        str | None, typer.Option(metavar="HOST:PORT", help="For viewers.", show_default="127.0.0.1:8081, if free")
    ] = None,
    push: Annotated[
        bool, typer.Option("--push", help="Wait for your encoder to push to the address in INPUT.")
    ] = False,
    loop: Loop = False,
    ladder: Ladder = None,
    field_rate: FieldRate = False,
    programme: Programme = None,
    insecure: Insecure = False,
    archive_hours: ArchiveHours = None,
    cdn: Annotated[list[str] | None, typer.Option(metavar="URL", help="A CDN that pulls from the edge.")] = None,
    allow_private: Annotated[
        bool, typer.Option("--allow-private", help="Let the watcher read pirates on private networks and this machine.")
    ] = False,
) -> None:
    """Run the service, the encoder, the origin, the edge and a watcher.

    The event is created if it is new: by default for 10,000 users, with segments of 1 second.
    """
    from tracer_service.all_in_one.program import AllInOne, Settings, Status

    def show(status: Status) -> None:
        if not status.is_on_air:
            print(f"The console:        {status.url}/console/#{urlencode({'event': event})}", flush=True)
            if (token := embedded.absolute() / "api_token").exists():
                print(f"Sign in with:       the token in {token}", flush=True)
        elif status.stream:
            print(f"Watch as {status.test_viewer}: {status.url}/console/player.html#{status.stream}")
            print(f"Their stream:       {status.stream}", flush=True)
            note(
                "On air. To play a pirate, run `tracer-sim restream` with that stream's address. "
                "Ctrl-C stops everything."
            )

    programs.require_video()
    flags = {"listen": push, "loop": loop, "insecure": insecure, "field-rate": field_rate}
    encoding = [f"--{name}" for name, is_given in flags.items() if is_given]
    values = {"ladder": ladder, "programme": programme}
    encoding += [f"--{name}={value}" for name, value in values.items() if value is not None]
    serving, watching = [f"--cdn={each}" for each in cdn or ()], ["--allow-private"] if allow_private else []
    ports = listen or os.environ.get("TRACER_LISTEN"), edge_listen, os.environ.get("TRACER_MQTT_LISTEN")
    keeping = [] if archive_hours is None else [f"--archive-hours={archive_hours}"]
    chosen = Settings(event, source, embedded, settings, *ports, encoding, serving, watching, keeping)
    programs.run(AllInOne(chosen, show), also=signal.SIGHUP)
