"""`tracer bans ...`"""

from typing import Annotated

import typer

from tracer_service.cli import output
from tracer_service.cli.options import AsJson, Remote, UserId, remote_command
from tracer_service.cli.output import plain, print_json, print_table

app = typer.Typer(help="Ban accounts from every event, and lift bans.", no_args_is_help=True)


@remote_command(app)
async def add(
    user: UserId, remote: Remote, note: Annotated[str, typer.Option(help="The reason.")] = "", as_json: AsJson = False
) -> None:
    """Ban an account. Its current tokens are revoked, and it gets no new ones in any event."""
    async with remote.client() as client:
        outcome = await client.ban(user, note)
    if as_json:
        return print_json(outcome)
    output.note(f"{user} is banned." if outcome["changed"] else f"warning: {user} was banned already.")
    if outcome["revoked_in"]:
        output.note(f"Their tokens are revoked in {plain(outcome['revoked_in'])}.")
    else:
        output.note("warning: this id is not enrolled in any open event; check that it is spelt exactly")


@remote_command(app, "list")
async def list_bans(remote: Remote, as_json: AsJson = False) -> None:
    """List the banned accounts."""
    async with remote.client() as client:
        found = await client.bans()
    print_json({"bans": found}) if as_json else print_table(found, ["user", "time", "by", "note"], "Nobody is banned.")


@remote_command(app)
async def lift(user: UserId, remote: Remote) -> None:
    """Lift a ban. A disconnect in an event stays until you reinstate the user there."""
    async with remote.client() as client:
        await client.lift_ban(user)
    output.note(f"{user} is no longer banned.")
