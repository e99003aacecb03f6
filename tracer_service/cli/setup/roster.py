"""`tracer roster ...`"""

import gzip
import inspect
import json
import sys
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Annotated, Any, BinaryIO

import typer

from tracer_service.cli.options import AsJson, EventName, Remote, Yes, asynchronous, expand, remote_command, with_remote
from tracer_service.cli.output import drafted, note, plain, print_fields, print_json, print_table, progress
from tracer_service.errors import UserError
from tracer_service.importing import roster_file
from tracer_service.importing.text import STANDARD_INPUT, Encoding, Sheet, rereadable

app = typer.Typer(help="Enrol users from files, and list or export them.", no_args_is_help=True)
# Ask before removing more than this share of users, which suggests a truncated file or the wrong column.
_LARGE_SHARE = 0.05
_NAMED = 5
RosterPath = Annotated[Path, typer.Argument(help="A table, a list, JSON or a spreadsheet; - for standard input.")]


@dataclass
class RosterFormat:
    """How to read a roster file. Each field becomes a command-line option."""

    column: Annotated[str | None, typer.Option(help="The id column's heading or, with --no-header, its number.")] = None
    no_header: Annotated[bool, typer.Option("--no-header", help="The first line is data.")] = False
    encoding: Encoding = None
    sheet: Sheet = None
    whole_numbers: Annotated[bool, typer.Option("--whole-numbers", help="Read 1001.0 as 1001.")] = False
    verbatim: Annotated[bool, typer.Option("--verbatim", help="Take NULL, Total and the like as ids.")] = False


with_format = expand("format", list(inspect.signature(RosterFormat).parameters.values()), RosterFormat)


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
            report = _check(source, file, format)
            if client:
                users = roster_file.ids(source, **vars(format))
                with _bar("Enrolling", report["read"]) as advance:
                    report["added"] = await roster_file.enrol(client, event, users, report["read"], advance)
                report["enrolled"] = (await client.event(event))["enrolled"]
    print_fields(report, as_json)


@remote_command(app, "list")
async def list_roster(
    event: EventName,
    remote: Remote,
    start: Annotated[int, typer.Option(min=0, help="How many users to skip.")] = 0,
    count: Annotated[int, typer.Option(min=1, max=roster_file.BATCH, help="How many users to show.")] = 20,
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
    opener: Any = gzip.open if output and output.suffix == ".gz" else open
    with (
        drafted(output) if output else nullcontext() as draft,
        opener(draft, "wb") if draft else nullcontext(sys.stdout.buffer) as file,
    ):
        async with remote.client() as client:
            is_first = True
            async for page in roster_file.pages(client, event):
                rows = [{"user": user} for user in page["users"]]
                if as_lines:
                    file.write("".join(json.dumps(row) + "\n" for row in rows).encode())
                else:
                    file.write(spreadsheet.to_csv(rows, ["user"], with_header=is_first))
                is_first = False
    if output:
        note(f"Wrote {page['enrolled']:,} users to {output}.")


@app.command()
@with_remote
@with_format
@asynchronous
async def sync(
    event: EventName,
    file: RosterPath,
    remote: Remote,
    format: RosterFormat,
    dry_run: Annotated[bool, typer.Option("--dry-run", help="Only show what would change.")] = False,
    yes: Yes = False,
    as_json: AsJson = False,
) -> None:
    """Make the roster match today's subscriber list. Users who are not in it lose their tokens, and get no more."""
    async with remote.client() as client:
        current = await roster_file.subscribers(client, event)
        with rereadable(file) as source:
            report, wanted = _check(source, file, format), dict.fromkeys(roster_file.ids(source, **vars(format)))
        joining, leaving = [each for each in wanted if each not in current], sorted(current.difference(wanted))
        report |= {"joining": len(joining), "leaving": len(leaving), "first_leavers": leaving[:_NAMED]}
        if not dry_run:
            if len(leaving) > _LARGE_SHARE * len(current) and not yes:
                _ask(leaving, len(current), can_ask=file != STANDARD_INPUT)
            # Enrol first, so that nobody has been removed if the event turns out to be full.
            with _bar("Enrolling", len(joining)) as advance:
                report["added"] = await roster_file.enrol(client, event, joining, len(joining), advance)
            with _bar("Removing", len(leaving)) as advance:
                report["left"] = await roster_file.remove(client, event, leaving, advance)
    print_fields(report, as_json)


def _ask(leaving: list[str], subscribers: int, can_ask: bool) -> None:
    fact = f"{len(leaving):,} of {subscribers:,} subscribers would lose access, such as {plain(leaving[:_NAMED])}"
    if not (can_ask and sys.stdin and sys.stdin.isatty()):
        raise UserError(f"{fact}. Nothing was changed; if the file is complete, give --yes")
    note(f"{fact}.")
    typer.confirm("Go on?", abort=True, err=True)


def _check(source: BinaryIO, file: Path, format: RosterFormat) -> dict[str, Any]:
    with _bar("Checking") as advance:
        return roster_file.check(source, file, note, advance, **vars(format))


@contextmanager
def _bar(label: str, total: int | None = None) -> Iterator[roster_file.Advance]:
    with progress() as bar:
        yield partial(bar.advance, bar.add_task(label, total=total, detail=""))
