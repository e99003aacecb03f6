"""`tracer detect`."""

from pathlib import Path
from typing import Annotated

import typer

from tracer_service.cli.options import AsJson, EventName, Mqtt, Remote, remote_command
from tracer_service.cli.output import note, print_fields
from tracer_service.importing.text import STANDARD_INPUT, Encoding, Sheet

app = typer.Typer()
FeedColumn = Annotated[str | None, typer.Option(help="The heading of the column that names the feed.")]
EraseUnsure = Annotated[bool, typer.Option("--erase-unsure", help="Treat a confidence under 0.5 as unreadable.")]


@remote_command(app)
async def detect(
    event: EventName,
    feed: Annotated[str, typer.Argument(help="The feed's name, for entries that do not give one.")],
    remote: Remote,
    file: Annotated[Path, typer.Argument(help="JSON or a table; standard input if left out.")] = STANDARD_INPUT,
    mqtt: Mqtt = None,
    encoding: Encoding = None,
    sheet: Sheet = None,
    feed_column: FeedColumn = None,
    erase_unsure: EraseUnsure = False,
    as_json: AsJson = False,
) -> None:
    """Publish detections, and fail if the service refuses any. A file is checked before anything is sent; a pipe is
    not.

    Never pick detections by their scores and send them under a new feed name: that can get an innocent user accused.
    """
    from tracer_service.importing.detection_file import DetectionFile
    from tracer_service.protocol.bus import topics

    topics.check_feed_name(feed)
    source = DetectionFile(file, encoding, sheet, feed_column, erase_unsure, note)
    published = await source.publish(remote, event, feed, mqtt)
    print_fields({"published": published, "skipped": source.skipped}, as_json)
    raise typer.Exit(bool(source.skipped))
