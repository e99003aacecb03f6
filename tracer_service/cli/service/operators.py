"""`tracer operators ...`"""

import json
import sys
from pathlib import Path
from typing import Annotated

import typer

from tracer_service.cli.options import AsJson, Remote, remote_command
from tracer_service.cli.output import note, print_json, print_table

app = typer.Typer(help="Give people their own tokens, and see what they did.", no_args_is_help=True)
Name = Annotated[str, typer.Argument(metavar="NAME", help="Behind a sign-in proxy, the name that it sends.")]
_COLUMNS = ["time", "by", "action", "event", "user", "details"]


@remote_command(app)
async def add(
    name: Name,
    remote: Remote,
    role: Annotated[str, typer.Option("--role", metavar="ROLE", help="viewer, operator or admin.")] = "operator",
    as_json: AsJson = False,
) -> None:
    """Add an operator, and print their token. It cannot be shown again."""
    async with remote.client() as client:
        added = await client.add_operator(name, role)
    print_json(added) if as_json else print(added["token"])
    note(f"Added {name} as {role}. Give them the token now; it is not stored.")


@remote_command(app, "list")
async def list_operators(remote: Remote, as_json: AsJson = False) -> None:
    """List the operators."""
    async with remote.client() as client:
        found = await client.operators()
    if as_json:
        return print_json({"operators": found})
    print_table(found, ["name", "role", "added", "added_by"], "There are no named operators yet.")


@remote_command(app)
async def remove(name: Name, remote: Remote) -> None:
    """Remove an operator. Their token stops at once."""
    async with remote.client() as client:
        await client.remove_operator(name)
    note(f"Removed {name}.")


@remote_command(app)
async def log(
    remote: Remote,
    event: Annotated[str | None, typer.Option("--event", metavar="EVENT", help="Only this event's entries.")] = None,
    as_csv: Annotated[bool, typer.Option("--csv", help="Print CSV for a spreadsheet.")] = False,
    output: Annotated[Path | None, typer.Option("--output", "-o", help="Write that CSV to this file.")] = None,
    as_json: AsJson = False,
) -> None:
    """Show who made each decision and change, oldest first."""
    from tracer_service.importing import spreadsheet

    async with remote.client() as client:
        entries = [each for each in await client.activity() if event in (None, each["event"])]
    if as_csv or output:
        rows = [each | {"details": json.dumps(each["details"], ensure_ascii=False)} for each in entries]
        content = spreadsheet.to_csv(rows, _COLUMNS)
        output.write_bytes(content) if output else sys.stdout.buffer.write(content)
    elif as_json:
        print_json({"entries": entries})
    else:
        print_table(entries, _COLUMNS, "Nothing has been logged.")
