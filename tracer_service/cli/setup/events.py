"""`tracer events ...`"""

import json
from pathlib import Path
from typing import Annotated, Any

import typer

from tracer_service.cli.options import AsJson, EventName, Remote, Yes, ask_at_a_terminal, remote_command
from tracer_service.cli.output import note, print_fields, print_json, print_table, warn_if_unproven
from tracer_service.cli.pirates.feeds import list_feeds
from tracer_service.cli.setup.plan import with_settings
from tracer_service.errors import UserError

app = typer.Typer(help="Create, inspect, change, close and delete events.", no_args_is_help=True)
_NOT_SHOWN_AS_FIELDS = ("settings", "changes", "enrolment_stopped", "warnings", "refusals")
_FEEDS_NAMED, _ROWS_SHOWN = 10, 10


def print_event(described: dict[str, Any], as_json: bool) -> None:
    if as_json:
        return print_json(described)
    shown = {name: value for name, value in described.items() if name not in _NOT_SHOWN_AS_FIELDS}
    if (more := len(shown["feeds"]) - _FEEDS_NAMED) > 0:
        shown["feeds"] = [*shown["feeds"][:_FEEDS_NAMED], f"and {more:,} more"]
    print_fields(shown)
    _print_latest("changes", described.get("changes", [])[::-1], ["time", "settings"])
    _print_latest("refusals", described.get("refusals", []), ["time", "reason", "feed", "count", "cause"])
    for warning in filter(None, [described.get("enrolment_stopped"), *described.get("warnings", [])]):
        note(f"warning: {warning}")


def _print_latest(what: str, rows: list[dict[str, Any]], columns: list[str]) -> None:
    if rows:
        part = f" ({_ROWS_SHOWN} of {len(rows)})" if len(rows) > _ROWS_SHOWN else ""
        print(f"\nLatest {what}{part}:")
        print_table(rows[:_ROWS_SHOWN], columns)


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
    from tracer_service.origin.core.paths import servable

    async with remote.client() as client:
        created = await client.create_event(event, settings, code.read_bytes() if code else None)
    warn_if_unproven(created)
    try:
        servable(f"{event}/")
    except ValueError as error:
        note(f"warning: {error}. Use another name, unless you bring your own edge.")
    print_event(created, as_json)


@remote_command(app, "list")
async def list_events(remote: Remote, as_json: AsJson = False) -> None:
    """List the events."""
    async with remote.client() as client:
        events = await client.events()
        if as_json:
            return print_json({"events": events})
        unknown_event_refusals = (await client.overview())["refusals"]
    columns = ["event", "scheme", "bound", "mode", "users", "enrolled", "disconnected", "closed"]
    print_table(events, columns, "No events yet.")
    _print_latest("refusals for events that do not exist", unknown_event_refusals, ["time", "feed", "count", "cause"])


@remote_command(app)
async def show(event: EventName, remote: Remote, as_json: AsJson = False) -> None:
    """Show an event's settings and state."""
    async with remote.client() as client:
        print_event(await client.event(event), as_json)


@remote_command(app, "set")
async def change(
    event: EventName,
    remote: Remote,
    users: Annotated[int | None, typer.Option(help="A larger capacity.")] = None,
    max_feeds: Annotated[int | None, typer.Option(help="Room for more pirate feeds.")] = None,
    mode: Annotated[str | None, typer.Option(help="enforce or observe. Waiting suspects stay suspects.")] = None,
    delay_segments: Annotated[int | None, typer.Option(help="Segments by which pirates lag the edge.")] = None,
    retention_hours: Annotated[float | None, typer.Option(help="Trim logs that are older than this.")] = None,
    no_retention: Annotated[bool, typer.Option("--no-retention", help="Keep every log from now on.")] = False,
    expect: Annotated[
        list[str] | None, typer.Option(metavar="NAME=VALUE", help="Fail unless this setting has this value now.")
    ] = None,
    as_json: AsJson = False,
) -> None:
    """Change an event while it runs."""
    asked = {"users": users, "max_feeds": max_feeds, "mode": mode, "delay_segments": delay_segments}
    changes: dict[str, Any] = {name: value for name, value in asked.items() if value is not None}
    if no_retention and retention_hours is not None:
        raise UserError("give --retention-hours or --no-retention, not both")
    if no_retention or retention_hours is not None:
        changes["retention_hours"] = retention_hours
    if not changes:
        raise UserError("name what to change: --users, --max-feeds, --mode, --delay-segments or --retention-hours")
    if expect:
        changes["expect"] = dict(map(_expected_setting, expect))
    async with remote.client() as client:
        print_event(await client.change_event(event, **changes), as_json)


def _expected_setting(given: str) -> tuple[str, Any]:
    name, equals, text = given.partition("=")
    if not equals:
        raise UserError(f"--expect takes NAME=VALUE, such as mode=observe, not {given!r}")
    try:
        value = json.loads(text)
    except ValueError:
        value = text
    return name.replace("-", "_"), value


@remote_command(app)
async def sharing(
    event: EventName,
    remote: Remote,
    max_networks: Annotated[
        int | None, typer.Option(help="The most networks that may use one account in a minute.")
    ] = None,
    disconnect: Annotated[
        bool | None, typer.Option(help="Disconnect an account over that limit without an operator, in enforce mode.")
    ] = None,
    as_json: AsJson = False,
) -> None:
    """Show or change what the event does about shared links."""
    async with remote.client() as client:
        policy = await client.sharing(event, max_networks, disconnect)
        print_fields(policy, as_json)
        if policy["disconnect"] and (await client.event(event))["mode"] == "observe":
            note("warning: the event is in observe mode, so these accounts still wait for an operator")


remote_command(app, "feeds")(list_feeds)


@remote_command(app)
async def end(
    event: EventName,
    remote: Remote,
    undo: Annotated[bool, typer.Option("--undo", help="The match is not over after all.")] = False,
    as_json: AsJson = False,
) -> None:
    """Say that the match is over, so that its silence raises no alerts. It still takes recordings."""
    async with remote.client() as client:
        described = await client.end_match(event, not undo)
    print_fields(described if as_json else {"event": event, "ended": described["ended"]}, as_json)


@remote_command(app)
async def close(event: EventName, remote: Remote, yes: Yes = False, as_json: AsJson = False) -> None:
    """Permanently stop accepting detections, recordings and users. Results and evidence are kept."""
    async with remote.client() as client:
        if not (await client.event(event))["closed"]:
            ask_at_a_terminal(
                f"Close event {event}? It takes no more detections, recordings or users, and cannot be reopened.", yes
            )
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
    yes: Yes = False,
    force: Annotated[bool, typer.Option("--force", help="Even if notices are undelivered.")] = False,
) -> None:
    """Delete an event, with its roster, logs and evidence."""
    async with remote.client() as client:
        state = "closed" if (await client.event(event))["closed"] else "STILL OPEN"
        if not yes:
            typer.confirm(f"Delete event {event} ({state}) and all its evidence?", abort=True)
        await client.delete_event(event, force)
    print(f"Deleted event {event}.")
