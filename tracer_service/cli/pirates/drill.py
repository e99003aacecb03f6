"""`tracer drill`"""

import asyncio
from typing import TYPE_CHECKING, Annotated, Any

import typer

from tracer_service.cli.options import AsJson, EventName, Remote, remote_command
from tracer_service.cli.output import note, plain, print_json, status_line
from tracer_service.errors import UserError

if TYPE_CHECKING:
    from tracer_service.protocol.client.api import Client

app = typer.Typer()
_POLL_SECONDS = 0.5


@remote_command(app)
async def drill(
    event: EventName,
    remote: Remote,
    edge_url: Annotated[
        str | None,
        typer.Argument(help="The edge's address, or a manifest's with {token} in it.", show_default="the last one"),
    ] = None,
    kind: Annotated[
        str | None, typer.Option(help="The kind of token: window or session.", show_default="window, with two variants")
    ] = None,
    every_minutes: Annotated[
        float | None, typer.Option(min=0, help="Have the service repeat the drill while on air. 0 stops that.")
    ] = None,
    as_json: AsJson = False,
) -> None:
    """Play a test account as a pirate would. Exits 0 only if it was traced and then refused."""
    async with remote.client() as client:
        plan = stored = (await client.drills(event))["plan"] or {}
        plan = plan | {name: value for name, value in (("url", edge_url), ("kind", kind)) if value}
        if every_minutes is not None:
            plan["every_seconds"] = round(60 * every_minutes) or None
        if "url" not in plan:
            raise UserError(f"give the edge's address, as in `tracer drill {event} https://edge.example`")
        if plan != stored:
            await client.set_drill_plan(event, **plan)
        result, warnings = await _follow(client, event, (await client.start_drill(event))["id"], as_json)
    if as_json:
        print_json(result | {"warnings": warnings})
    for each in warnings:
        note(f"warning: {each}")
    if failed := next((each for each in result["links"] if each["state"] == "failed"), None):
        raise UserError(f"the drill failed at the link {failed['link']!r}: {result['cause']}")
    note(f"The test account was traced from {result['segments']:,} segments, and refused.")


async def _follow(client: "Client", event: str, drill: str, is_quiet: bool) -> tuple[dict[str, Any], list[str]]:
    shown = 0
    with status_line() as show:
        while True:
            listed = await client.drills(event)
            result = next(each for each in listed["drills"] if each["id"] == drill)
            ended = [each for each in result["links"] if each["state"] in ("passed", "failed")]
            for each in () if is_quiet else ended[shown:]:
                print(
                    plain(f"{each['state']}  {each['seconds']:6.1f} s  {each['link']:<8} {each['title']}"), flush=True
                )
            if result["state"] != "running":
                return result, listed["warnings"]
            shown = len(ended)
            show(f"Waiting for the link {result['links'][shown]['link']!r}; {result['segments']:,} segments so far.")
            await asyncio.sleep(_POLL_SECONDS)
