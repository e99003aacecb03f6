"""`tracer origin`."""

import asyncio
import re
import signal
from contextlib import ExitStack
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from tracer_service.cli.options import EventName, MetricsAddress, Mqtt, Remote, remote_command
from tracer_service.cli.output import note
from tracer_service.errors import UserError
from tracer_service.origin.metrics import of_origin
from tracer_service.system.metrics import served
from tracer_service.system.processes import heartbeat
from tracer_service.system.urls import bracketed

if TYPE_CHECKING:
    from tracer_service.origin.follower import Follower
    from tracer_service.origin.heads import HeadReporter
    from tracer_service.origin.packager import Source

app = typer.Typer()
_POLL_SECONDS, _SERVICE_PATIENCE_SECONDS = 0.05, 2.0
# Matches a URL even with one slash, because programs that treat it as a path collapse "//" to "/".
_ADDRESS = re.compile(r"[A-Za-z][A-Za-z0-9+.-]+:/")


@remote_command(app)
async def origin(
    event: EventName,
    out: Annotated[str, typer.Option(metavar="DIR", help="The edge's origin; this writes DIR/EVENT/.")],
    remote: Remote,
    a_dir: Annotated[
        str | None, typer.Argument(metavar="[A]", help="Variant A: the packager's folder, or its manifest's address.")
    ] = None,
    b_dir: Annotated[str | None, typer.Argument(metavar="[B]", help="Variant B, likewise.")] = None,
    listen: Annotated[
        str | None,
        typer.Option(metavar="HOST:PORT", help="Instead of A and B: take uploads under /a/ and /b/ at this address."),
    ] = None,
    once: Annotated[bool, typer.Option("--once", help="Publish what is there, and stop.")] = False,
    first_segment: Annotated[int, typer.Option(min=0, help="The lowest segment number to use.")] = 0,
    patience: Annotated[float, typer.Option(min=0.1, help="Seconds to wait for a late variant.")] = 3.0,
    mqtt: Mqtt = None,
    keep_seconds: Annotated[
        float, typer.Option(min=0, help="How long video stays on disk for `tracer watch`.")
    ] = 360.0,
    metrics: MetricsAddress = None,
) -> None:
    """Follow a packager's A and B output: pair and pad the segments, write the manifests, and publish the head."""
    from tracer_service.origin.core.paths import servable
    from tracer_service.origin.follower import Follower
    from tracer_service.origin.heads import HeadReporter
    from tracer_service.origin.output import OutputFolder

    if _ADDRESS.match(out):
        raise UserError("--out must be a folder on this machine, not an address; a web server can serve that folder")
    places = [place for place in (a_dir, b_dir) if place]
    if len(places) != (0 if listen else 2):
        raise UserError("give the packager's A and B, as two folders or two addresses, or else --listen HOST:PORT")
    if listen and once:
        raise UserError("--once cannot go with --listen, as nothing has been uploaded yet")
    output = OutputFolder(Path(out) / servable(f"{event}/"))
    with ExitStack() as stack:
        if listen:
            address, password = _upload_settings(listen)
        else:
            sources = _sources(places, output.root, once, patience, stack)
        described = await _described(event, remote, output.root, must_ask=once)
        stack.enter_context(output.locked())
        if listen:
            sources = _uploads(address, password, output.root / ".ingest", stack)
        identity = (described["created"], described["segment_seconds"]) if described else None
        follower = Follower(sources, output, identity, 0 if once else patience, note, first_segment, keep_seconds)
        stack.enter_context(served(metrics, lambda: of_origin(event, follower.outcomes)))
        reporter = HeadReporter(event, remote, mqtt, follower, output.root, described)
        await (_once if once else _follow)(follower, reporter)


def _sources(places: list[str], out: Path, once: bool, patience: float, stack: ExitStack) -> tuple["Source", "Source"]:
    from tracer_service.origin.folders import Folder
    from tracer_service.origin.polling import Server

    if all(map(_ADDRESS.match, places)):
        a = Server(places[0], None, max(patience, 1))
        b = Server(places[1], a.path, max(patience, 1))
        if places[0] == places[1]:
            raise UserError("A and B must be two different addresses")
        for server in (a, b):
            stack.enter_context(server.polled(once))
        return a, b
    if any(map(_ADDRESS.match, places)):
        raise UserError("A and B must be two folders or two addresses, not one of each")
    folders = [folder.resolve() for folder in (*map(Path, places), out)]
    if any(one is not other and one.is_relative_to(other) for one in folders for other in folders):
        raise UserError("A, B and the output must be three folders, none of them inside another")
    if files := [place for place in places if Path(place).is_file()]:
        raise UserError(f"{files[0]} is a file; give the folder that the packager writes")
    if missing := [place for place in places if not Path(place).is_dir()]:
        if once:
            raise UserError(f"there is no folder {missing[0]}")
        note(f"Waiting for {' and '.join(missing)} to appear.")
    return Folder(Path(places[0])), Folder(Path(places[1]))


def _upload_settings(listen: str) -> tuple[tuple[str, int], str]:
    from tracer_service.service.runtime.replica.config import Config, reveal
    from tracer_service.system.urls import split_listen

    if not (password := reveal(Config.load().ingest_password)):
        raise UserError("--listen needs a password for the packager: set TRACER_INGEST_PASSWORD")
    try:
        return split_listen("" if "/" in listen else listen), password
    except ValueError as error:
        raise UserError(f"--listen {error}") from None


def _uploads(address: tuple[str, int], password: str, root: Path, stack: ExitStack) -> tuple["Source", "Source"]:
    from tracer_service.origin.folders import Folder
    from tracer_service.origin.ingest import receiving

    port = stack.enter_context(receiving(address, root, password, note))
    note(f"Taking uploads under http://{bracketed(address[0])}:{port}/a/ and /b/.")
    return Folder(root / "a"), Folder(root / "b")


async def _described(event: str, remote: Remote, out: Path, must_ask: bool) -> dict[str, Any] | None:
    """Fetch the event. Return None if the service is down but the origin can continue from its saved state."""
    from tracer_service.origin.storage import FILE
    from tracer_service.protocol.client.api import ApiError

    can_go_on = not must_ask and (out / FILE).exists()
    try:
        async with remote.client() as client, asyncio.timeout(_SERVICE_PATIENCE_SECONDS if can_go_on else None):
            described: dict[str, Any] = await client.event(event)
    except (ApiError, TimeoutError) as error:
        if not can_go_on or (isinstance(error, ApiError) and not error.temporary):
            raise
        # Keep the match on air while the service is down.
        note(f"warning: continuing from the state saved in {out}: {str(error) or 'the service does not answer'}")
        return None
    if described["closed"]:
        raise UserError(f"event {event} is closed, so nothing in this stream could be traced")
    return described


async def _once(follower: "Follower", reporter: "HeadReporter") -> None:
    async with reporter.connected() as packager:
        follower.look()
        tracks = [track for track in follower.state.tracks.values() if track.video]
        if bare := [track.title for track in tracks if not any(entry.marked for entry in track.entries)]:
            raise UserError(f"no segment of {bare[0]} is marked: the variants do not line up, or one is missing")
        if head := follower.head:
            await reporter.report_last(packager, head)
            note(f"Published up to segment {head.segment:,}.")


async def _follow(follower: "Follower", reporter: "HeadReporter") -> None:
    stop = asyncio.Event()
    for number in (signal.SIGTERM, signal.SIGINT):
        asyncio.get_running_loop().add_signal_handler(number, stop.set)
    reporting = asyncio.create_task(reporter.run())
    try:
        while not stop.is_set():
            reporter.pass_on()
            await asyncio.to_thread(follower.look)
            heartbeat.beat()
            reporter.offer(follower.head)
            if reporting.done():
                reporting.result()
            await asyncio.sleep(_POLL_SECONDS)
        await reporter.flush()
    finally:
        reporting.cancel()
        await asyncio.gather(reporting, return_exceptions=True)
