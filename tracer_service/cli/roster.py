"""`tracer roster ...`"""

import gzip
import json
import sys
from collections.abc import Callable, Iterator
from contextlib import nullcontext
from itertools import islice
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from tracer_service.cli.files.text import Encoding, Sheet, rereadable
from tracer_service.cli.options import AsJson, EventName, Remote, remote_command
from tracer_service.cli.output import note, print_fields, print_json, print_table, progress

if TYPE_CHECKING:
    from tracer_service.client.api import Client

app = typer.Typer(help="Enrol users from files, and list or export them.", no_args_is_help=True)
_BATCH, _SHOWN = 50_000, 3
# Reads the file from its start, with a way to tell the user things.
_Reader = Callable[[Callable[[str], None]], Iterator[str]]


@remote_command(app, "import")
async def import_roster(
    event: EventName,
    file: Annotated[Path, typer.Argument(help="A table, a list, JSON or a spreadsheet; - for standard input.")],
    remote: Remote,
    column: Annotated[
        str | None, typer.Option(help="The id column's heading or, with --no-header, its number.")
    ] = None,
    no_header: Annotated[bool, typer.Option("--no-header", help="The first line is data.")] = False,
    encoding: Encoding = None,
    sheet: Sheet = None,
    whole_numbers: Annotated[bool, typer.Option("--whole-numbers", help="Read 1001.0 as 1001.")] = False,
    verbatim: Annotated[bool, typer.Option("--verbatim", help="Take NULL, Total and the like as ids.")] = False,
    dry_run: Annotated[bool, typer.Option("--dry-run", help="Only check the file; the service is not asked.")] = False,
    as_json: AsJson = False,
) -> None:
    """Enrol every id in a file. The file is checked first, and users who are enrolled already stay as they are."""
    from tracer_service.cli.files import roster

    report: dict[str, Any] = {"column": column}

    def read(notify: Callable[[str], None]) -> Iterator[str]:
        source.seek(0)
        return roster.read(
            source,
            encoding,
            column,
            no_header,
            notify,
            sheet=sheet,
            verbatim=verbatim,
            whole_numbers=whole_numbers,
            on_column=lambda name: report.update(column=name),
        )

    async with nullcontext() if dry_run else remote.client() as client:
        if client:
            await client.event(event)
        with rereadable(file) as source:
            report["first_ids"], report["read"] = _check(read)
            if not report["read"]:
                raise ValueError(f"{file} holds no ids")
            if client:
                report["added"] = await _enrol(client, event, read(lambda _: None), report["read"])
                report["enrolled"] = (await client.event(event))["enrolled"]
    print_fields(report, as_json)


def _check(read: _Reader) -> tuple[list[str], int]:
    """The first few ids, and how many there are."""
    from tracer_service.cli.files.look_alikes import LookAlikes

    first, count, notes = list[str](), 0, list[str]()
    with LookAlikes() as look_alikes, progress() as bar:
        task, users = bar.add_task("Checking", total=None, detail=""), read(notes.append)
        while batch := list(islice(users, _BATCH)):
            look_alikes.add(batch)
            first, count = first or batch[:_SHOWN], count + len(batch)
            bar.update(task, completed=count)
        alike, places = look_alikes.found()
    if places:
        one, other = (user for at, user in enumerate(islice(read(lambda _: None), places[1] + 1)) if at in places)
        notes.append(f"warning: {one!a} and {other!a} look like one user, but are two; ids like that: {alike:,}")
    for each in notes:
        note(each)
    return first, count


async def _enrol(client: "Client", event: str, users: Iterator[str], count: int) -> int:
    from tracer_service.client.api import ApiError

    sent = added = 0
    with progress() as bar:
        task = bar.add_task("Enrolling", total=count, detail="")
        while batch := list(islice(users, _BATCH)):
            try:
                added += await client.enrol(event, batch)
            except ApiError as error:
                advice = "; it is safe to run again" * error.temporary
                raise ApiError(error.status, f"{error} ({sent:,} of {count:,} ids done{advice})") from None
            sent += len(batch)
            bar.update(task, completed=sent)
    return added


@remote_command(app, "list")
async def list_roster(
    event: EventName,
    remote: Remote,
    start: Annotated[int, typer.Option(min=0, help="How many users to pass over.")] = 0,
    count: Annotated[int, typer.Option(min=1, max=_BATCH, help="How many.")] = 20,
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
        note(f"{page['enrolled']:,} users are enrolled; go on with --start {page['next']}.")


@remote_command(app)
async def resume(
    event: EventName,
    remote: Remote,
    enrolled_since: Annotated[
        int, typer.Option(min=0, help="The most users that can have been enrolled in the time that was lost.")
    ],
    as_json: AsJson = False,
) -> None:
    """Enrol again after a restore or a loss in Redis. Too low a number can get an innocent user cut off."""
    async with remote.client() as client:
        resumed = await client.resume_enrolment(event, enrolled_since)
    print_fields(resumed, as_json)
    if not resumed["changed"]:
        note(f"warning: no rows of event {event} are in doubt, so nothing was changed")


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
    from tracer_service.cli.files import spreadsheet

    as_lines = bool(output and ".jsonl" in output.suffixes)
    # Whole or not at all: a roster that is cut short looks complete.
    draft = output and output.with_name(f".{output.name}.part")
    opener: Any = gzip.open if output and output.suffix == ".gz" else open
    try:
        with opener(draft, "wb") if draft else nullcontext(sys.stdout.buffer) as file:
            async with remote.client() as client:
                start: int | None = 0
                while start is not None:
                    page = await client.roster(event, start, _BATCH)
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
