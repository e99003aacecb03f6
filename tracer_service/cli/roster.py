"""`tracer roster import`."""

from itertools import islice
from pathlib import Path
from typing import Annotated

import typer

from tracer_service.cli.files import roster
from tracer_service.cli.files.text import Encoding, rereadable
from tracer_service.cli.options import AsJson, EventName, Remote, remote_command
from tracer_service.cli.output import note, print_fields, progress

app = typer.Typer(help="Enrol users from files.", no_args_is_help=True)
_BATCH = 50_000


@remote_command(app, "import")
async def import_roster(
    event: EventName,
    file: Annotated[Path, typer.Argument(help="CSV, TSV or one id per line; - for standard input.")],
    remote: Remote,
    column: Annotated[
        str | None, typer.Option(help="The id column's heading or, with --no-header, its number.")
    ] = None,
    no_header: Annotated[bool, typer.Option("--no-header", help="The first line is data.")] = False,
    encoding: Encoding = None,
    as_json: AsJson = False,
) -> None:
    """Enrol every id in a file. The file is checked first, and running it again is harmless."""
    from tracer_service.client.api import ApiError

    async with remote.client() as client:
        await client.event(event)
        with rereadable(file) as source, progress() as bar:
            task = bar.add_task("Checking", total=None, detail="")
            count = 0
            for count, _ in enumerate(roster.read(source, encoding, column, no_header, note), 1):
                if count % _BATCH == 0:
                    bar.update(task, completed=count)
            if not count:
                raise ValueError(f"{file} holds no ids")
            bar.update(task, description="Enrolling", completed=0, total=count)
            source.seek(0)
            users, sent, added = roster.read(source, encoding, column, no_header, lambda _: None), 0, 0
            while batch := list(islice(users, _BATCH)):
                try:
                    added += await client.enrol(event, batch)
                except ApiError as error:
                    raise ApiError(
                        error.status, f"{error} ({sent:,} of {count:,} ids done; it is safe to run again)"
                    ) from None
                sent += len(batch)
                bar.update(task, completed=sent)
        enrolled = (await client.event(event))["enrolled"]
    print_fields({"read": count, "added": added, "enrolled": enrolled}, as_json)
