"""`tracer watch`."""

import json
import os
import re
from contextlib import AsyncExitStack, suppress
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from tracer_service.cli import video_extra
from tracer_service.cli.options import EventName, Mqtt, Remote, remote_command
from tracer_service.cli.output import note, status_line

if TYPE_CHECKING:
    import threading
    from collections.abc import Callable

    from tracer_service.tracing.feed.detection import Detection
    from tracer_service.video.watch.job import Settings, Status

app = typer.Typer()
_BROKER_PATIENCE_SECONDS = 5.0


@remote_command(app)
async def watch(
    event: EventName,
    feed: Annotated[str, typer.Argument(metavar="FEED", help="A name of your choice for this pirate's stream.")],
    pirate: Annotated[
        str, typer.Argument(metavar="URL_OR_FILE", help="HLS, DASH, MPEG-TS or FLV over HTTP; RTMP; SRT; or a file.")
    ],
    origin: Annotated[str, typer.Option(metavar="DIR_OR_URL", help="What `tracer origin` writes, as for the edge.")],
    remote: Remote,
    header: Annotated[
        list[str] | None, typer.Option(metavar="'NAME: VALUE'", help="Send this to the pirate. May be repeated.")
    ] = None,
    key: Annotated[
        list[Path] | None, typer.Option(metavar="FILE", help="The originals' AES-128 key or DRM content key.")
    ] = None,
    once: Annotated[bool, typer.Option("--once", help="Read what is there at full speed, and stop.")] = False,
    dry_run: Annotated[bool, typer.Option("--dry-run", help="Print JSON Lines, and publish nothing.")] = False,
    mqtt: Mqtt = None,
) -> None:
    """Read the watermark in a pirate's stream or recording, and publish the detections."""
    video_extra.require()
    # The reader's matrices are small, and idle BLAS threads would spin on every core.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    with video_extra.importing():
        from tracer_service.bus import topics
        from tracer_service.video.watch import job

    topics.check_feed_name(feed)
    settings = job.Settings(event, pirate, origin, dict(map(_header, header or ())), list(map(_key, key or ())), once)
    stop = video_extra.stop_on_signals()
    with status_line() as line:

        def show(status: "Status") -> None:
            delay = "" if status.delay_seconds is None else f", {status.delay_seconds:.0f} s behind the origin"
            line(f"{status.state}: {_counts(status)}{delay}.")

        if dry_run:
            status = job.watch(settings, _print, note, show, stop)
        else:
            status = await _publish(settings, feed, remote, mqtt, show, stop)
    note(f"Finished: {_counts(status)}.")


async def _publish(
    settings: "Settings",
    feed: str,
    remote: Remote,
    mqtt: str | None,
    show: "Callable[[Status], None]",
    stop: "threading.Event",
) -> "Status":
    from tracer_service.cli.receipts import open_receipts
    from tracer_service.client import refusals
    from tracer_service.client.detector import Detector
    from tracer_service.video.watch.publishing import watch_and_publish

    def hear(report: dict[str, Any]) -> None:
        receipts.hear(report)
        if receipts.refused:
            stop.set()

    async with AsyncExitStack() as stack:
        receipts = await open_receipts(stack, remote, settings.event, api_is_optional=bool(mqtt))
        if receipts.described.get("closed"):
            raise ValueError(f"event {settings.event} is closed, so it takes no detections")
        broker = await remote.broker(mqtt)
        detector = await stack.enter_async_context(Detector(broker, settings.event, _BROKER_PATIENCE_SECONDS))
        if deaf := await stack.enter_async_context(refusals.listening(broker, settings.event, hear)):
            note(f"warning: refusals cannot be heard: {deaf}")
        settings = replace(settings, event_created=receipts.described.get("created"))
        status = await watch_and_publish(settings, detector, feed, receipts.expect, note, show, stop)
        await receipts.collect()
    return status


def _print(detections: "list[Detection]") -> None:
    from tracer_service.bus.messages import from_detection

    print(*(json.dumps(from_detection(each)) for each in detections), sep="\n", flush=True)


def _counts(status: "Status") -> str:
    return f"{status.counts['read']:,} segments read, {status.counts['erased']:,} unreadable"


def _header(given: str) -> tuple[str, str]:
    # The value is not quoted in the error, since it may be a password.
    if not (found := re.fullmatch(r"([\w!#$%&'*+.^`|~-]+):[ \t]*([^\r\n\0]*)", given.strip(), re.ASCII)):
        raise ValueError(
            "--header takes a name, a colon and a value on one line, such as 'Referer: https://a.example/'"
        )
    return found[1], found[2]


def _key(file: Path) -> bytes:
    with file.open("rb") as opened:
        content = opened.read(100)
    with suppress(ValueError):
        key = content if len(content) == 16 else bytes.fromhex(content.decode("utf-8-sig").strip().removeprefix("0x"))
        if len(key) == 16:
            return key
    raise ValueError(f"{file} is not a key, which is 16 bytes or 32 hexadecimal digits")
