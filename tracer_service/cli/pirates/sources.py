"""`tracer sources ...`"""

from pathlib import Path
from typing import Annotated

import typer

from tracer_service.cli.options import AsJson, EventName, Remote, remote_command
from tracer_service.cli.output import note, print_json, print_table
from tracer_service.cli.pirates.watch import Headers, Insecure, headers
from tracer_service.errors import UserError

app = typer.Typer(help="Add, list and remove the pirates' addresses that watchers read.", no_args_is_help=True)
_LARGEST_LIST = 1 << 20


@remote_command(app)
async def add(
    event: EventName,
    given: Annotated[
        list[str],
        typer.Argument(metavar="URL_OR_FILE...", help="Addresses, a file of them, an M3U list, or - for stdin."),
    ],
    remote: Remote,
    feed: Annotated[str | None, typer.Option(metavar="NAME", help="The feed's name, for one address.")] = None,
    header: Headers = None,
    insecure: Insecure = False,
    as_json: AsJson = False,
) -> None:
    """Have the watchers read these addresses. Exits 1 if any is refused."""
    if feed is not None and (len(given) > 1 or "://" not in given[0]):
        raise UserError("--feed names one address; leave it out for several")
    async with remote.client() as client:
        if len(given) == 1 and "://" in given[0] and (feed is not None or "|" not in given[0]):
            added = await client.add_source(event, given[0], feed, headers(header), insecure)
            outcome = {"sources": [added], "refused": []}
        else:
            outcome = await client.add_sources(event, "\n".join(map(_text, given)), headers(header), insecure)
    if as_json:
        print_json(outcome)
    elif outcome["sources"]:
        print_table(outcome["sources"], ["feed", "address", "new"])
    for each in outcome["refused"]:
        note(f"line {each['line']} is refused: {each['cause']}")
    raise typer.Exit(bool(outcome["refused"]))


@remote_command(app, "list")
async def list_sources(event: EventName, remote: Remote, as_json: AsJson = False) -> None:
    """Show each source's state."""
    async with remote.client() as client:
        found = await client.sources(event)
    if as_json:
        return print_json({"sources": found})
    columns = ["feed", "address", "state", "delay_seconds", "readable", "catches", "watcher", "cause"]
    print_table(found, columns, "No sources yet.")


@remote_command(app)
async def remove(
    event: EventName, feed: Annotated[str, typer.Argument(metavar="FEED", help="The source's name.")], remote: Remote
) -> None:
    """Stop watching a source. Its feed, scores and evidence are kept."""
    async with remote.client() as client:
        await client.remove_source(event, feed)
    note(f"{feed} is no longer watched.")


def _text(given: str) -> str:
    from tracer_service.importing import text

    if "://" in given:
        return given
    if given != "-" and not Path(given).exists():
        raise UserError(f"there is no file {given}; an address must start with https:// or the like")
    with text.rereadable(Path(given)) as file:
        content = "\n".join(text.as_western(line.rstrip("\r\n")) for _, line in text.lines(file, None))
    if len(content) > _LARGEST_LIST:
        raise UserError("the list is over 1 MiB; keep only the channels that may show your programme")
    return content
