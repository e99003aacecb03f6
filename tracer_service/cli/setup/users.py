"""`tracer users ...`"""

import time
from typing import Annotated, Any

import typer

from tracer_service.cli import output
from tracer_service.cli.options import AsJson, EventName, Remote, UserId, remote_command
from tracer_service.cli.output import print_fields, print_json, print_table

app = typer.Typer(help="Enrol, look up, disconnect and reinstate users.", no_args_is_help=True)
Note = Annotated[str, typer.Option(help="The reason. It is kept in the notice and the log.")]
Expect = Annotated[
    str | None,
    typer.Option(metavar="STATUS", help="Fail unless the user is now this: active, suspected or disconnected."),
]
Start = Annotated[int, typer.Option(help="The first segment.")]
Count = Annotated[int, typer.Option(help="How many segments.")]


@remote_command(app)
async def enrol(
    event: EventName,
    users: Annotated[list[str], typer.Argument(help="The users' ids.")],
    remote: Remote,
    as_json: AsJson = False,
) -> None:
    """Enrol a few users. For a file of them, see `tracer roster import`."""
    async with remote.client() as client:
        print_fields({"added": await client.enrol(event, users)}, as_json)


@remote_command(app)
async def show(event: EventName, user: UserId, remote: Remote, as_json: AsJson = False) -> None:
    """Show a user's status and exact scores."""
    async with remote.client() as client:
        print_fields(await client.user(event, user), as_json)


@remote_command(app)
async def whose(
    event: EventName,
    text: Annotated[str, typer.Argument(help="A token, an address that holds one, or a revocation id.")],
    remote: Remote,
    as_json: AsJson = False,
) -> None:
    """Show whose token this is."""
    async with remote.client() as client:
        owner = await client.whose(event, text)
    if owner["expires"] is not None and not as_json:
        owner["expires"] = time.strftime("%Y-%m-%dT%H:%M:%SZ", time.gmtime(owner["expires"]))
    print_fields(owner, as_json)


@remote_command(app)
async def history(user: UserId, remote: Remote, as_json: AsJson = False) -> None:
    """Show what has happened to a user in every event, and any ban."""
    async with remote.client() as client:
        account = await client.account(user)
    if as_json:
        return print_json(account)
    entries = [(each["notice"] or {}) | each for event in account["events"] for each in event["entries"]]
    for each in account["bans"]:
        entries.append(each | {"what": "banned"})
        entries += [{"time": each["lifted"], "what": "ban-lifted", "by": each["lifted_by"]}] if each["lifted"] else []
    entries.sort(key=lambda entry: entry["time"])
    print_table(entries, ["time", "event", "what", "cause", "feed", "by", "note"], "No history in any event.")
    if ban := account["ban"]:
        output.note(f"Banned by {ban['by']} since {ban['time']}. {ban['note']}")


@remote_command(app)
async def flagged(event: EventName, remote: Remote, as_json: AsJson = False) -> None:
    """List everyone who is or was suspected or disconnected."""
    async with remote.client() as client:
        users = await client.standings(event)
    if as_json:
        return print_json({"users": users})
    print_table(
        users,
        ["user", "state", "status", "suspected", "accused", "finding", "sharing"],
        "Nobody has been suspected or disconnected.",
    )


@remote_command(app)
async def pattern(
    event: EventName,
    user: UserId,
    remote: Remote,
    start: Start = 0,
    count: Count = 4096,
    as_json: AsJson = False,
) -> None:
    """Print a user's variants: 0 for A, 1 for B."""
    async with remote.client() as client:
        bits = "".join(map(str, await client.pattern(event, user, start, count)))
    print_json({"bits": bits}) if as_json else print(bits)


@remote_command(app, "token")
async def issue_token(
    event: EventName,
    user: UserId,
    remote: Remote,
    start: Annotated[int | None, typer.Option(help="The first segment.", show_default="follows the head")] = None,
    count: Annotated[int | None, typer.Option(help="How many segments.", show_default="4096")] = None,
    kind: Annotated[
        str | None,
        typer.Option(
            help="window, or session, which lasts a day and needs the bundled edge.",
            show_default="window, with two variants",
        ),
    ] = None,
    recipient: Annotated[
        typer.FileText | None,
        typer.Option(help="Encrypt the pattern for a third-party edge, with this public key file."),
    ] = None,
    as_json: AsJson = False,
) -> None:
    """Print a watermark token for a user."""
    async with remote.client() as client:
        issued = await client.token(
            event, user, start, count, kind=kind, recipient=recipient.read() if recipient else None
        )
    print_json(issued) if as_json else print(issued["token"])


@remote_command(app)
async def disconnect(
    event: EventName, user: UserId, remote: Remote, note: Note = "", expect: Expect = None, as_json: AsJson = False
) -> None:
    """Disconnect a user by hand."""
    async with remote.client() as client:
        _print_outcome(await client.disconnect(event, user, note, expect), as_json)


@remote_command(app)
async def confirm(
    event: EventName, user: UserId, remote: Remote, note: Note = "", expect: Expect = None, as_json: AsJson = False
) -> None:
    """Disconnect a suspect who was reported in observe mode or for a shared link."""
    async with remote.client() as client:
        _print_outcome(await client.confirm(event, user, note, expect), as_json)


@remote_command(app)
async def reinstate(
    event: EventName,
    user: UserId,
    remote: Remote,
    note: Note = "",
    reissue: Annotated[
        bool, typer.Option("--reissue", help="Keep their old tokens revoked. Use it if the password was stolen.")
    ] = False,
    expect: Expect = None,
    as_json: AsJson = False,
) -> None:
    """Restore a user's service, or dismiss a suspect. Old evidence is set aside."""
    async with remote.client() as client:
        _print_outcome(await client.reinstate(event, user, note, expect, reissue=reissue), as_json)


@remote_command(app, "reissue")
async def reissue_tokens(
    event: EventName, user: UserId, remote: Remote, note: Note = "", expect: Expect = None, as_json: AsJson = False
) -> None:
    """Permanently revoke a user's current tokens. Their status is unchanged, and new tokens work."""
    async with remote.client() as client:
        _print_outcome(await client.reissue(event, user, note, expect), as_json)


def _print_outcome(outcome: dict[str, Any], as_json: bool) -> None:
    print_fields({name: value for name, value in outcome.items() if as_json or name != "detail"}, as_json)
    if outcome.get("detail"):
        output.note(f"warning: {outcome['detail']}")
