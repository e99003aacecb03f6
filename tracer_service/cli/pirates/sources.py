"""`tracer sources ...`"""

import asyncio
import re
from collections.abc import AsyncIterator
from pathlib import Path
from typing import Annotated

import typer

from tracer_service.cli.options import AsJson, EventName, Remote, remote_command
from tracer_service.cli.output import note, print_json, print_table, status_line
from tracer_service.cli.pirates.watch import Headers, Insecure, headers
from tracer_service.errors import UserError
from tracer_service.protocol.reports import LARGEST_RECORDING

app = typer.Typer(help="Give watchers pirates' addresses and recordings to read.", no_args_is_help=True)


@remote_command(app)
async def add(
    event: EventName,
    given: Annotated[
        list[str],
        typer.Argument(
            metavar="URL_OR_FILE...",
            help='Addresses of streams or web pages; a list, a spreadsheet or a "Copy as cURL" in a file; - for stdin.',
        ),
    ],
    remote: Remote,
    feed: Annotated[str | None, typer.Option(metavar="NAME", help="The feed's name, for one address.")] = None,
    header: Headers = None,
    insecure: Insecure = False,
    as_json: AsJson = False,
) -> None:
    """Have the watchers read these addresses. Exits 1 if any is refused."""
    is_one_address = len(given) == 1 and re.match(r"\s*\w+://", given[0])
    if feed is not None and not is_one_address:
        raise UserError("--feed names one address; leave it out for several")
    async with remote.client() as client:
        if is_one_address and (feed is not None or "|" not in given[0]):
            added = await client.add_source(event, given[0], feed, headers(header), insecure)
            outcome = {"sources": [added], "refused": []}
        else:
            outcome = {"sources": [], "refused": []}
            for text in _texts(given):
                reply = await client.add_sources(event, text, headers(header), insecure)
                outcome = {name: so_far + reply[name] for name, so_far in outcome.items()}
    if as_json:
        print_json(outcome)
    elif outcome["sources"]:
        print_table(outcome["sources"], ["feed", "address", "new"])
    for each in outcome["refused"]:
        note(f"line {each['line']} is refused: {each['cause']}")
    raise typer.Exit(bool(outcome["refused"]))


@remote_command(app)
async def upload(
    event: EventName,
    file: Annotated[Path, typer.Argument(help="A video file of up to 512 MiB.")],
    remote: Remote,
    feed: Annotated[
        str | None,
        typer.Option(metavar="NAME", help="The pirate's name. Its clips add up.", show_default="the file's name"),
    ] = None,
    as_json: AsJson = False,
) -> None:
    """Have a watcher read a recording, and wait for the result. Exits 1 unless its feed has traced an account."""
    if (size := file.stat().st_size) > LARGEST_RECORDING:
        raise UserError(f"the limit is {LARGEST_RECORDING >> 20} MiB; read {file} with `tracer watch --once` instead")
    name = "".join(filter(str.isprintable, file.name))[:120]
    feed = re.sub("[+#]", "-", Path(name).stem) if feed is None else feed
    async with remote.client() as client:
        with file.open("rb") as opened, status_line() as show:

            async def chunks() -> AsyncIterator[bytes]:
                while chunk := opened.read(1 << 20):
                    yield chunk
                    show(f"Uploading: {opened.tell() / size:.0%}." if size else "Uploading.")

            found = await client.add_recording(event, feed, chunks(), name)
            while found["state"] in ("waiting", "reading", "tracing"):
                if found["state"] == "waiting" and found["text"] and not (await client.overview(event))["watchers"]:
                    raise UserError("no watcher is running; the file is kept for 24 hours, and read once one starts")
                show(f"{found['state'].capitalize()}: {found['segments_read']:,} segments read. {found['text']}")
                await asyncio.sleep(0.5)
                [found] = [each for each in await client.recordings(event) if each["id"] == found["id"]]
        accused = (await client.feed(event, feed))["accused"] if found["state"] == "traced" else []
    if as_json:
        print_json(found | {"accused": accused})
    if found["state"] != "traced":
        raise UserError(found["text"])
    note(f"Feed {feed} has traced: {', '.join(accused)}." if accused else found["text"])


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


def _texts(given: list[str]) -> list[str]:
    """The addresses as one list, and each file as a list of its own, because its headings apply only to itself."""
    from tracer_service.importing import source_lists, text

    addresses = [each for each in given if "://" in each]
    texts, warnings = ["\n".join(addresses)] if addresses else [], list[str]()
    for each in (each for each in given if each not in addresses):
        if each != "-" and not Path(each).exists():
            raise UserError(f"there is no file {each}; an address must start with https:// or the like")
        with text.rereadable(Path(each)) as file:
            texts.append(source_lists.text_of(file, warnings))
    for each in warnings:
        note(each)
    return texts
