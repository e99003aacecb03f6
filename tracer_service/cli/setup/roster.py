"""`tracer roster ...`"""

import gzip
import json
import sys
from contextlib import nullcontext
from pathlib import Path
from typing import Annotated, Any

import typer

from tracer_service.cli.options import AsJson, EventName, Remote, asynchronous, remote_command, with_remote
from tracer_service.cli.output import note, print_fields, print_json, print_table
from tracer_service.importing.roster_file import BATCH, RosterFormat, RosterPath, enrol, with_format
from tracer_service.importing.text import rereadable

app = typer.Typer(help="Enrol users from files, and list or export them.", no_args_is_help=True)


@app.command("import")
@with_remote
@with_format
@asynchronous
async def import_roster(
    event: EventName,
    file: RosterPath,
    remote: Remote,
    format: RosterFormat,
    dry_run: Annotated[bool, typer.Option("--dry-run", help="Only check the file; the service is not asked.")] = False,
    as_json: AsJson = False,
) -> None:
    """Enrol every id in a file. The file is checked first, and users who are enrolled already keep their rows."""
    async with nullcontext() if dry_run else remote.client() as client:
        if client:
            await client.event(event)
        with rereadable(file) as source:
            report = format.check(source, file)
            if client:
                report["added"] = await enrol(client, event, format.ids(source), report["read"])
                report["enrolled"] = (await client.event(event))["enrolled"]
    print_fields(report, as_json)


@remote_command(app, "list")
async def list_roster(
    event: EventName,
    remote: Remote,
    start: Annotated[int, typer.Option(min=0, help="How many users to skip.")] = 0,
    count: Annotated[int, typer.Option(min=1, max=BATCH, help="How many users to show.")] = 20,
    as_json: AsJson = False,
) -> None:
    """Show some of the enrolled users, in the order of their rows."""
    async with remote.client() as client:
        page = await client.roster(event, start, count)
    if as_json:
        return print_json(page)
    numbers = page.get("rows", range(start, start + len(page["users"])))
    rows = [{"row": row, "user": user} for row, user in zip(numbers, page["users"], strict=True)]
    print_table(rows, ["row", "user"], f"No user from row {start:,} on.")
    if page["next"] is not None:
        note(f"{page['enrolled']:,} users are enrolled; for more, give --start {page['next']}.")


@remote_command(app)
async def resume(
    event: EventName,
    remote: Remote,
    enrolled_since: Annotated[
        int, typer.Option(min=0, help="An upper limit on the users enrolled during the period that was lost.")
    ],
    as_json: AsJson = False,
) -> None:
    """Resume enrolment after a restore or a data loss in Redis. Too low a number can get an innocent user cut off."""
    async with remote.client() as client:
        resumed = await client.resume_enrolment(event, enrolled_since)
    print_fields(resumed, as_json)
    if not resumed["changed"]:
        note(f"warning: event {event} has no rollback to resume from, so nothing was changed")


@remote_command(app)
async def export(
    event: EventName,
    remote: Remote,
    output: Annotated[
        Path | None,
        typer.Option(
            help="CSV, or JSON Lines if it ends in .jsonl; .gz compresses.", show_default="CSV on standard output"
        ),
    ] = None,
) -> None:
    """Write out every enrolled user, in the order of their rows."""
    from tracer_service.importing import spreadsheet

    as_lines = bool(output and ".jsonl" in output.suffixes)
    # Write to a temporary file first, because a truncated roster would look complete.
    draft = output and output.with_name(f".{output.name}.part")
    opener: Any = gzip.open if output and output.suffix == ".gz" else open
    try:
        with opener(draft, "wb") if draft else nullcontext(sys.stdout.buffer) as file:
            async with remote.client() as client:
                start: int | None = 0
                while start is not None:
                    page = await client.roster(event, start, BATCH)
                    rows = [{"user": user} for user in page["users"]]
                    lines = "".join(json.dumps(row) + "\n" for row in rows if as_lines).encode()
                    file.write(lines if as_lines else spreadsheet.to_csv(rows, ["user"], with_header=not start))
                    start = page["next"]
        if draft and output:
            draft.replace(output)
            note(f"Wrote {page['enrolled']:,} users to {output}.")
    finally:
        if draft:
            draft.unlink(missing_ok=True)
