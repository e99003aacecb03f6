"""`tracer watch`."""

import json
import os
from contextlib import AsyncExitStack
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING, Annotated, Any

import typer

from tracer_service.cli import programs
from tracer_service.cli.options import EventName, Mqtt, Remote, remote_command
from tracer_service.cli.output import note, status_line
from tracer_service.cli.pirates.watch_options import Headers, Keys, OriginPlace, headers, keys
from tracer_service.errors import UserError

if TYPE_CHECKING:
    import threading
    from collections.abc import Callable

    from tracer_service.tracing.feed.detection import Detection
    from tracer_service.watcher.job import Settings
    from tracer_service.watcher.reading import Status

app = typer.Typer()
_BROKER_PATIENCE_SECONDS = 5.0


@remote_command(app)
async def watch(
    event: EventName,
    feed: Annotated[str, typer.Argument(metavar="FEED", help="A name of your choice for this pirate's stream.")],
    pirate: Annotated[
        str, typer.Argument(metavar="URL_OR_FILE", help="HLS, DASH, MPEG-TS or FLV over HTTP; RTMP; SRT; or a file.")
    ],
    origin: OriginPlace,
    remote: Remote,
    header: Headers = None,
    key: Keys = None,
    once: Annotated[bool, typer.Option("--once", help="Read what is there at full speed, and stop.")] = False,
    dry_run: Annotated[bool, typer.Option("--dry-run", help="Print JSON Lines, and publish nothing.")] = False,
    mqtt: Mqtt = None,
) -> None:
    """Read the watermark in a pirate's stream or recording, and publish the detections."""
    programs.require_video()
    # The reader's matrices are small, and idle BLAS threads would spin on every core.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    with programs.importing():
        from tracer_service.protocol.bus import topics
        from tracer_service.watcher import job

    topics.check_feed_name(feed)
    settings = job.Settings(event, pirate, origin, headers(header), keys(key), once)
    stop = programs.stop_on_signals()
    with status_line() as line:

        def show(status: "Status") -> None:
            delay = "" if status.delay_seconds is None else f", {status.delay_seconds:.0f} s behind the origin"
            line(f"{status.phase.replace('-', ' ').capitalize()}: {_counts(status)}{delay}.")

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
    from tracer_service.protocol.client.receipts import open_receipts
    from tracer_service.protocol.client import refusals
    from tracer_service.protocol.client.detector import Detector
    from tracer_service.watcher import job
    from tracer_service.watcher.publishing import read_and_publish

    def hear(report: dict[str, Any]) -> None:
        receipts.hear(report)
        if receipts.refused:
            stop.set()

    async with AsyncExitStack() as stack:
        receipts = await open_receipts(stack, remote, settings.event, api_is_optional=bool(mqtt))
        if receipts.described.get("closed"):
            raise UserError(f"event {settings.event} is closed, so it takes no detections")
        broker = await remote.broker(mqtt)
        detector = await stack.enter_async_context(Detector(broker, settings.event, _BROKER_PATIENCE_SECONDS))
        if cause := await stack.enter_async_context(refusals.listening(broker, settings.event, hear)):
            note(f"warning: cannot subscribe to reports of refused detections: {cause}")
        settings = replace(settings, event_created=receipts.described.get("created"))
        read = partial(job.watch, settings, say=note, show=show, stop=stop)
        status = await read_and_publish(read, detector, feed, note, stop, receipts.expect)
        await receipts.collect()
    return status


def _print(detections: "list[Detection]") -> None:
    from tracer_service.protocol.bus.messages import from_detection

    print(*(json.dumps(from_detection(each)) for each in detections), sep="\n", flush=True)


def _counts(status: "Status") -> str:
    return f"{status.counts['read']:,} segments read, {status.counts['erased']:,} unreadable"
