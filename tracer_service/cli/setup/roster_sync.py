"""`tracer roster sync`."""

import sys
from typing import TYPE_CHECKING, Annotated

import typer

from tracer_service.cli.options import AsJson, EventName, Remote, Yes, asynchronous, with_remote
from tracer_service.cli.output import note, plain, print_fields, progress
from tracer_service.importing.roster_file import BATCH, RosterFormat, RosterPath, enrol, with_format
from tracer_service.errors import UserError
from tracer_service.importing.text import STANDARD_INPUT, rereadable

if TYPE_CHECKING:
    from tracer_service.protocol.client.api import Client

app = typer.Typer()
# Ask before removing more than this share of users, which suggests a truncated file or the wrong column.
_LARGE_SHARE = 0.05
_NAMED, _REMOVED_AT_ONCE = 5, 1000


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
        current = await _subscribers(client, event)
        with rereadable(file) as source:
            report, wanted = format.check(source, file), dict.fromkeys(format.ids(source))
        joining, leaving = [each for each in wanted if each not in current], sorted(current.difference(wanted))
        report |= {"joining": len(joining), "leaving": len(leaving), "first_leavers": leaving[:_NAMED]}
        if not dry_run:
            if len(leaving) > _LARGE_SHARE * len(current) and not yes:
                _ask(leaving, len(current), can_ask=file != STANDARD_INPUT)
            # Enrol first, so that nobody has been removed if the event turns out to be full.
            report["added"] = await enrol(client, event, iter(joining), len(joining))
            report["left"] = await _remove(client, event, leaving)
    print_fields(report, as_json)


async def _subscribers(client: "Client", event: str) -> set[str]:
    found, start = set[str](), 0
    while start is not None:
        page = await client.roster(event, start, BATCH)
        found.update(page["users"])
        start = page["next"]
    return found.difference(await client.leavers(event))


def _ask(leaving: list[str], subscribers: int, can_ask: bool) -> None:
    fact = f"{len(leaving):,} of {subscribers:,} subscribers would lose access, such as {plain(leaving[:_NAMED])}"
    if not (can_ask and sys.stdin and sys.stdin.isatty()):
        raise UserError(f"{fact}. Nothing was changed; if the file is complete, give --yes")
    note(f"{fact}.")
    typer.confirm("Go on?", abort=True, err=True)


async def _remove(client: "Client", event: str, users: list[str]) -> int:
    left = 0
    with progress() as bar:
        task = bar.add_task("Removing", total=len(users), detail="")
        for first in range(0, len(users), _REMOVED_AT_ONCE):
            left += await client.remove_subscribers(event, batch := users[first : first + _REMOVED_AT_ONCE])
            bar.advance(task, len(batch))
    return left
