"""`tracer report`."""

import sys
from pathlib import Path
from typing import Annotated

import typer

from tracer_service.cli.options import EventName, Remote, remote_command
from tracer_service.cli.output import note

app = typer.Typer()


@remote_command(app)
async def report(
    event: EventName,
    remote: Remote,
    output: Annotated[
        Path | None, typer.Option("--output", "-o", help="Write to this file.", show_default="standard output")
    ] = None,
    pseudonyms: Annotated[
        bool, typer.Option("--pseudonyms", help="Replace account ids, and leave out operators' notes.")
    ] = False,
    pictures: Annotated[
        int | None, typer.Option(min=0, help="The most pictures to include.", show_default="200")
    ] = None,
) -> None:
    """Write one HTML page about an event, for the rights holder."""
    async with remote.client() as client:
        page = (await client.report(event, pseudonyms, pictures)).encode()
    if output is None:
        sys.stdout.buffer.write(page)
    else:
        output.write_bytes(page)
        note(f"Wrote {output}.")
