"""`tracer events ...`"""

from pathlib import Path
from typing import Annotated, Any

import typer

from tracer_service.cli import signals
from tracer_service.cli.options import AsJson, EventName, Remote, remote_command
from tracer_service.cli.output import note, print_fields, print_json, print_table, warn_if_unproven
from tracer_service.cli.plan import with_settings

app = typer.Typer(help="Create, inspect, close and delete events.", no_args_is_help=True)


def print_event(described: dict[str, Any], as_json: bool) -> None:
    print_fields({name: value for name, value in described.items() if as_json or name != "settings"}, as_json)


@remote_command(app)
@with_settings
async def create(
    event: EventName,
    settings: dict[str, Any],
    remote: Remote,
    code: Annotated[Path | None, typer.Option(help="Your own code: an .npz file with `code` and `biases`.")] = None,
    as_json: AsJson = False,
) -> None:
    """Create an event. Repeating it with the same settings is harmless."""
    async with remote.client() as client:
        created = await client.create_event(event, settings, code.read_bytes() if code else None)
    warn_if_unproven(created)
    print_event(created, as_json)


@remote_command(app, "list")
async def list_events(remote: Remote, as_json: AsJson = False) -> None:
    """List the events."""
    async with remote.client() as client:
        events = await client.events()
    if as_json:
        return print_json({"events": events})
    columns = ["event", "scheme", "bound", "mode", "users", "enrolled", "disconnected", "closed"]
    print_table(events, columns, "No events yet.")


@remote_command(app)
async def show(event: EventName, remote: Remote, as_json: AsJson = False) -> None:
    """Show an event's settings and state."""
    async with remote.client() as client:
        print_event(await client.event(event), as_json)


@remote_command(app)
async def feeds(event: EventName, remote: Remote, as_json: AsJson = False) -> None:
    """Show an event's pirate feeds."""
    async with remote.client() as client:
        found, corrects = await client.feeds(event), (await client.event(event)).get("revision", 1) > 1
    if as_json:
        return print_json({"feeds": found})
    print_table(
        (feed | {"signal": signals.in_brief(feed.get("signal"))} for feed in found),
        ["feed", "scored", "tainted", "erased", "duplicates", "backlog", "signal", "accused"],
        "No detections yet.",
    )
    for feed in found:
        if trouble := signals.trouble(feed.get("signal"), corrects):
            note(f"warning: feed {feed['feed']} {trouble}")


@remote_command(app)
async def close(event: EventName, remote: Remote, as_json: AsJson = False) -> None:
    """Stop taking detections and users, for good. Results and evidence stay."""
    async with remote.client() as client:
        closed = await client.close_event(event)
    print_fields(closed if as_json else {"event": event, "closed": closed["closed"]}, as_json)


@remote_command(app)
async def key(event: EventName, remote: Remote, as_json: AsJson = False) -> None:
    """Print a closed event's key, for `tracer verify --key`."""
    async with remote.client() as client:
        revealed = (await client.key(event)).hex()
    print_json({"key": revealed}) if as_json else print(revealed)


@remote_command(app)
async def delete(
    event: EventName,
    remote: Remote,
    yes: Annotated[bool, typer.Option("--yes", "-y", help="Do not ask.")] = False,
    force: Annotated[bool, typer.Option("--force", help="Even if notices are undelivered.")] = False,
) -> None:
    """Delete an event, with its roster, logs and evidence."""
    async with remote.client() as client:
        state = "closed" if (await client.event(event))["closed"] else "STILL OPEN"
        if not yes:
            typer.confirm(f"Delete event {event} ({state}) and all its evidence?", abort=True)
        await client.delete_event(event, force)
    print(f"Deleted event {event}.")
