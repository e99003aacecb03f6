"""`tracer replay`."""

from pathlib import Path
from typing import Annotated, Any

import typer

from tracer_service.cli.options import AsJson, EventName, Remote, remote_command
from tracer_service.cli.output import note, plain, print_json, print_table
from tracer_service.cli.pirates.detections import EraseUnsure, FeedColumn
from tracer_service.cli.pirates.feeds import signal_in_brief
from tracer_service.importing.text import Encoding, Sheet

app = typer.Typer()


@remote_command(app)
async def replay(
    event: EventName,
    remote: Remote,
    file: Annotated[Path | None, typer.Argument(help="JSON or a table; the event's own log if left out.")] = None,
    feed: Annotated[str | None, typer.Option(help="Only this feed.")] = None,
    encoding: Encoding = None,
    sheet: Sheet = None,
    feed_column: FeedColumn = None,
    erase_unsure: EraseUnsure = False,
    as_json: AsJson = False,
) -> None:
    """Trace an event's log again, or trace a detector's saved file. Nobody is disconnected."""
    results: dict[str, Any] = {}
    async with remote.client() as client:
        if file is None:
            for name in [feed] if feed else (await client.event(event))["feeds"]:
                results[name] = await client.replay_log(event, name)
        else:
            from tracer_service.importing.detection_file import DetectionFile

            saved = DetectionFile(
                file, encoding, sheet, feed_column, erase_unsure, note, (await client.event(event)).get("variants")
            )
            for name, found in saved.by_feed(only=feed).items():
                results[name] = await client.replay_detections(event, found)
    print_json({"feeds": results}) if as_json else _print_replays(results)
    raise typer.Exit(any(result["agrees_with_record"] is False for result in results.values()))


def _print_replays(results: dict[str, Any]) -> None:
    for name, result in results.items():
        shown = result | {"signal": signal_in_brief(result.get("signal"))}
        counts = {key: value for key, value in shown.items() if key != "accusations" and value is not None}
        print(f"Feed {plain(name)}: {plain(counts)}")
        print_table(result["accusations"], ["user", "segment", "score", "threshold"], "Nobody is accused.")
    if not results:
        print("The event has had no detections.")
