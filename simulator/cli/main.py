"""The entry point of `tracer-sim`, which collects its commands."""

import signal
from typing import Annotated

import typer

from simulator.cli import play, restream, study, video
from tracer_service.cli import errors
from tracer_service.cli.main import print_version

app = errors.new_app("Play pirates against the service.")
for commands in (play.app, study.app, video.app, restream.app):
    app.add_typer(commands)


@app.callback()
def common(
    version: Annotated[bool, typer.Option("--version", callback=print_version, help="Print the version.")] = False,
) -> None:
    pass


def main() -> None:
    # Treat SIGTERM like Ctrl-C, so that the servers that a demo has started are stopped.
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    errors.run(app)
