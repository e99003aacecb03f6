"""`tracer edges ...`"""

from typing import Annotated, Any

import typer

from tracer_service.cli.options import AsJson, Remote, remote_command
from tracer_service.cli.output import note, print_json, print_table

app = typer.Typer(help="List the edges, and forget one that is gone.", no_args_is_help=True)


@remote_command(app, "list")
async def list_edges(remote: Remote, as_json: AsJson = False) -> None:
    """List the edges that have reported in the last day, with the age of their revocation lists."""
    async with remote.client() as client:
        found = await client.edges()
    if as_json:
        return print_json({"edges": found})
    rows = [each | {"lists": [_age(*pair) for pair in each["events"].items()]} for each in found]
    print_table(rows, ["edge", "state", "silent_seconds", "lost", "lists"], "No edge has reported.")


def _age(event: str, state: dict[str, Any]) -> str:
    age = "not fetched" if state["list_age_seconds"] is None else f"{state['list_age_seconds']:,.0f} s old"
    return f"{event} {age}{' (stale)' if state['stale'] else ''}"


@remote_command(app)
async def forget(name: Annotated[str, typer.Argument(help="As `tracer edges list` shows it.")], remote: Remote) -> None:
    """Stop the alerts about an edge that has been permanently removed."""
    async with remote.client() as client:
        await client.forget_edge(name)
    note(f"Edge {name} is forgotten.")
