"""`tracer notices ...`"""

import asyncio
import time
from collections.abc import Awaitable, Callable
from typing import Annotated, Any

import typer

from tracer_service.cli.options import AsJson, EventName, Remote, Yes, ask_at_a_terminal, remote_command
from tracer_service.cli.output import note, print_json, print_table
from tracer_service.errors import UserError

app = typer.Typer(help="List, retry and drop the notices that a destination refuses.", no_args_is_help=True)
Row = dict[str, Any]
Destination = Annotated[str | None, typer.Option(help="Only at this destination: mqtt, webhook or akamai.")]
_COLUMNS = ["id", "destination", "type", "user", "since", "attempts", "waiting", "cause"]
_IDS_PER_CALL = 1000
# How long to wait for the result of a retry. It is longer than a destination's timeout.
_RETRY_SECONDS = 15.0


@remote_command(app)
async def stuck(event: EventName, remote: Remote, destination: Destination = None, as_json: AsJson = False) -> None:
    """Show the notices that a destination refuses, and why."""
    async with remote.client() as client:
        rows = _chosen(await client.stuck_notices(event), [], destination)
    if as_json:
        return print_json({"stuck": rows})
    print_table(rows, _COLUMNS, "No notice is stuck.")


@remote_command(app)
async def retry(
    event: EventName,
    remote: Remote,
    ids: Annotated[list[str] | None, typer.Argument(help="The notices' ids.", show_default="all")] = None,
    destination: Destination = None,
    as_json: AsJson = False,
) -> None:
    """Try stuck notices again now. Exits 1 if any is still stuck."""
    async with remote.client() as client:
        left = rows = _chosen(await client.stuck_notices(event), ids or [], destination)
        await _apply(client.retry_notices, event, rows)
        attempts = {(row["destination"], row["id"]): row["attempts"] for row in rows}
        deadline = time.monotonic() + _RETRY_SECONDS
        while any(row["attempts"] == attempts[row["destination"], row["id"]] for row in left):
            if time.monotonic() > deadline:
                break
            await asyncio.sleep(0.2)
            left = [row for row in await client.stuck_notices(event) if (row["destination"], row["id"]) in attempts]
    if as_json:
        print_json({"retried": len(rows), "stuck": left})
    else:
        print_table(left, _COLUMNS, f"Delivered: {len(rows):,}." if rows else "No notice is stuck.")
    if left:
        raise UserError(f"still stuck: {len(left):,} of {len(rows):,}; the service keeps trying")


@remote_command(app)
async def drop(
    event: EventName,
    ids: Annotated[list[str], typer.Argument(help="The notices' ids, from `tracer notices stuck`.")],
    remote: Remote,
    destination: Destination = None,
    yes: Yes = False,
    as_json: AsJson = False,
) -> None:
    """Give up on stuck notices. The destination will never get them, and later notices about their users are sent."""
    async with remote.client() as client:
        rows = _chosen(await client.stuck_notices(event), ids, destination)
        if len(rows) > len(set(ids)):
            raise UserError("a notice is stuck at more than one destination; name one with --destination")
        named = "; ".join(f"the {row['type']} of {row['user'] or event} to {row['destination']}" for row in rows)
        ask_at_a_terminal(f"Never deliver {named}?", yes)
        changed = await _apply(client.drop_notices, event, rows)
    if as_json:
        print_json({"dropped": changed})
    else:
        print_table((row for row in rows if row["id"] in changed), _COLUMNS[:4], "Nothing was dropped.")
    for late in set(ids) - set(changed):
        note(f"notice {late} was delivered or dropped meanwhile")


def _chosen(rows: list[Row], ids: list[str], destination: str | None) -> list[Row]:
    """Filter the rows by destination and id. If `ids` is empty, keep every id."""
    wanted = set(ids)
    rows = [row for row in rows if destination in (None, row["destination"]) and (not ids or row["id"] in wanted)]
    if missing := wanted - {row["id"] for row in rows}:
        raise UserError(f"notice {min(missing)} is not stuck, so nothing was changed; see `tracer notices stuck`")
    return rows


async def _apply(action: Callable[[str, str, list[str]], Awaitable[Row]], event: str, rows: list[Row]) -> list[str]:
    """Returns the ids that the action changed."""
    changed = []
    for destination in {row["destination"] for row in rows}:
        ids = [row["id"] for row in rows if row["destination"] == destination]
        for first in range(0, len(ids), _IDS_PER_CALL):
            changed += (await action(event, destination, ids[first : first + _IDS_PER_CALL]))["changed"]
    return changed
