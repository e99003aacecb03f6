"""`tracer origin`."""

import asyncio
import signal
from contextlib import suppress
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from tracer_service.cli.options import EventName, Mqtt, Remote, remote_command
from tracer_service.cli.output import note

if TYPE_CHECKING:
    from tracer_service.delivery.origin.follower import Follower, Head
    from tracer_service.delivery.origin.output import OutputFolder
    from tracer_service.delivery.origin.state import State

app = typer.Typer()
_POLL_SECONDS = 0.05


@remote_command(app)
async def origin(
    event: EventName,
    a_dir: Annotated[Path, typer.Argument(help="Where the packager writes variant A.")],
    b_dir: Annotated[Path, typer.Argument(help="Where it writes variant B.")],
    out: Annotated[Path, typer.Option(metavar="DIR", help="The edge's origin; this writes DIR/EVENT/.")],
    remote: Remote,
    once: Annotated[bool, typer.Option("--once", help="Publish what is there, and stop.")] = False,
    first_segment: Annotated[int, typer.Option(min=0, help="The lowest segment number to use.")] = 0,
    patience: Annotated[float, typer.Option(min=0.1, help="Seconds to wait for a late variant.")] = 3.0,
    mqtt: Mqtt = None,
    keep_seconds: Annotated[
        float | None,
        typer.Option(min=0, help="How long video stays on disk for `tracer watch`.", show_default="360"),
    ] = None,
) -> None:
    """Follow a packager's A and B folders: pair and pad the segments, write the manifests, and publish the head."""
    from tracer_service.delivery.origin.follower import Follower
    from tracer_service.delivery.origin.keeping import KEEP_SECONDS
    from tracer_service.delivery.origin.output import OutputFolder
    from tracer_service.delivery.origin.packager import servable

    output = OutputFolder(out / servable(f"{event}/"))
    _check_apart(a_dir, b_dir, output.root)
    if missing := [str(folder) for folder in (a_dir, b_dir) if not folder.is_dir()]:
        if once:
            raise ValueError(f"there is no folder {missing[0]}")
        note(f"Waiting for {' and '.join(missing)} to appear.")
    state = await _state(event, remote, output, first_segment, must_ask=once)
    with output.locked():
        output.clear_all_but(state)
        kept = KEEP_SECONDS if keep_seconds is None else keep_seconds
        follower = Follower(a_dir, b_dir, output, state, 0 if once else patience, note, kept)
        if once:
            return await _once(follower, event, remote, mqtt)
        await _follow(follower, event, remote, mqtt)


def _check_apart(*folders: Path) -> None:
    places = [folder.resolve() for folder in folders]
    if any(one is not other and one.is_relative_to(other) for one in places for other in places):
        raise ValueError("A, B and the output must be three folders, none of them inside another")


async def _state(event: str, remote: Remote, output: "OutputFolder", first_segment: int, must_ask: bool) -> "State":
    from tracer_service.client.api import ApiError
    from tracer_service.delivery.origin import state

    stored = state.load(output.root)
    try:
        async with remote.client() as client:
            described = await client.event(event)
    except ApiError as error:
        if must_ask or not stored or not error.temporary:
            raise
        # The match must not stop for the tracer's sake.
        note(f"warning: going on from where {output.root} left off: {error}")
        return stored
    if described["closed"]:
        raise ValueError(f"event {event} is closed, so nothing in this stream could be traced")
    unused = 0 if described["head"] is None else described["head"] + 1
    return state.resumed(stored, described["created"], described["segment_seconds"], max(unused, first_segment))


async def _once(follower: "Follower", event: str, remote: Remote, mqtt: str | None) -> None:
    from tracer_service.client.detector import Detector

    async with Detector(await remote.broker(mqtt), event) as packager:
        follower.look()
        tracks = [track for track in follower.state.tracks.values() if track.video]
        if bare := [track.title for track in tracks if not any(entry.marked for entry in track.entries)]:
            raise ValueError(f"no segment of {bare[0]} is marked: the variants do not line up, or one is missing")
        if head := follower.head:
            await packager.report_head(head.segment, head.unmarked)
            note(f"Published up to segment {head.segment:,}.")


async def _follow(follower: "Follower", event: str, remote: Remote, mqtt: str | None) -> None:
    stop, head = asyncio.Event(), None
    for number in (signal.SIGTERM, signal.SIGINT):
        asyncio.get_running_loop().add_signal_handler(number, stop.set)
    heads: asyncio.Queue[Head] = asyncio.Queue()
    reporting = asyncio.create_task(_report(heads, event, remote, mqtt))
    try:
        while not stop.is_set():
            await asyncio.to_thread(follower.look)
            if (newest := follower.head) and newest != head:
                heads.put_nowait(head := newest)
            if reporting.done():
                reporting.result()
            await asyncio.sleep(_POLL_SECONDS)
        with suppress(TimeoutError):
            await asyncio.wait_for(heads.join(), 2)
    finally:
        reporting.cancel()
        await asyncio.gather(reporting, return_exceptions=True)


async def _report(heads: "asyncio.Queue[Head]", event: str, remote: Remote, mqtt: str | None) -> None:
    """Apart from the following, so that viewers play on while the broker is away. A refusal at the start ends both."""
    from tracer_service.bus.connection import BrokerUnavailable, PublishRefused
    from tracer_service.client.api import ApiError
    from tracer_service.client.detector import Detector

    head, reported, warned = None, False, False
    while True:
        try:
            async with Detector(await remote.broker(mqtt), event, patience=2) as packager:
                while True:
                    while head is None or not heads.empty():
                        if head:
                            heads.task_done()
                        head = await heads.get()
                    await packager.report_head(head.segment, head.unmarked)
                    heads.task_done()
                    if warned:
                        note("The head is being published again.")
                    head, reported, warned = None, True, False
        except (BrokerUnavailable, ApiError) as error:
            if isinstance(error, PublishRefused) and error.denied and not reported:
                raise
            if not warned:
                note(f"warning: the head is not being published, so new tokens fall behind the stream: {error}")
            warned = True
            await asyncio.sleep(1)
