"""`tracer detect` and `tracer replay`."""

import sys
from collections.abc import AsyncIterator, Iterator
from itertools import groupby
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from tracer_service.cli import signals
from tracer_service.cli.files.text import STANDARD_INPUT, Encoding, FileError, rereadable
from tracer_service.cli.options import AsJson, EventName, Mqtt, Remote, remote_command
from tracer_service.cli.output import note, plain, print_fields, print_json, print_table

if TYPE_CHECKING:
    from tracer_service.cli.files.detections import Reading

app = typer.Typer()
_READ_AHEAD = 1000


@remote_command(app)
async def detect(
    event: EventName,
    feed: Annotated[str, typer.Argument(help="The pirate feed, for entries that name none.")],
    remote: Remote,
    file: Annotated[Path, typer.Argument(help="JSON Lines or CSV; standard input if left out.")] = STANDARD_INPUT,
    mqtt: Mqtt = None,
    encoding: Encoding = None,
    as_json: AsJson = False,
) -> None:
    """Publish detections. A file is checked whole first; standard input is published as it arrives."""
    from tracer_service.bus import topics
    from tracer_service.cli.files import detections
    from tracer_service.client.detector import Detector

    topics.check_feed_name(feed)
    if remote.token and not mqtt:
        async with remote.client() as client:
            await client.event(event)
    refused: list[FileError] = []

    def skip(error: FileError) -> None:
        refused.append(error)
        note(f"skipped {error}")

    live = file == STANDARD_INPUT
    readings = detections.read(sys.stdin.buffer, encoding, skip) if live else iter(_load(file, encoding))
    published = 0
    async with Detector(await remote.broker(mqtt), event) as detector:
        async for batch in _as_they_arrive(readings):
            for name, group in groupby(batch, key=lambda reading: reading.feed or feed):
                await detector.publish(name, [reading.detection for reading in group])
            published += len(batch)
    print_fields({"published": published, "skipped": len(refused)}, as_json)
    raise typer.Exit(bool(refused))


@remote_command(app)
async def replay(
    event: EventName,
    remote: Remote,
    file: Annotated[Path | None, typer.Argument(help="JSON Lines or CSV; the event's own log if left out.")] = None,
    feed: Annotated[str | None, typer.Option(help="Only this feed.")] = None,
    encoding: Encoding = None,
    as_json: AsJson = False,
) -> None:
    """Trace an event's log, or a detector's saved file, again. Nobody is disconnected."""
    results: dict[str, Any] = {}
    async with remote.client() as client:
        if file is None:
            for name in [feed] if feed else (await client.event(event))["feeds"]:
                results[name] = await client.replay_log(event, name)
        else:
            by_feed: dict[str, list[Any]] = {}
            for reading in _load(file, encoding):
                by_feed.setdefault(reading.feed or feed or "file", []).append(reading.detection)
            if feed and feed not in by_feed:
                raise ValueError(f"{file} holds no detections of feed {feed}")
            for name in [feed] if feed else by_feed:
                results[name] = await client.replay_detections(event, by_feed[name])
    print_json({"feeds": results}) if as_json else _print_replays(results)
    raise typer.Exit(any(result["agrees_with_record"] is False for result in results.values()))


def _print_replays(results: dict[str, Any]) -> None:
    for name, result in results.items():
        shown = result | {"signal": signals.in_brief(result.get("signal"))}
        counts = {key: value for key, value in shown.items() if key != "accusations" and value is not None}
        print(f"Feed {plain(name)}: {plain(counts)}")
        print_table(result["accusations"], ["user", "segment", "score", "threshold"], "Nobody is accused.")
    if not results:
        print("The event has had no detections.")


def _load(file: Path, encoding: str | None) -> list["Reading"]:
    from tracer_service.cli.files import detections

    with rereadable(file) as source:
        readings = list(detections.read(source, encoding))
    if not readings:
        raise ValueError(f"{file} holds no detections")
    return readings


async def _as_they_arrive(readings: Iterator["Reading"]) -> AsyncIterator[list["Reading"]]:
    """Batches of whatever has been read. Reading blocks, so it has a thread that never delays exit."""
    import asyncio
    import threading

    loop = asyncio.get_running_loop()
    queue: asyncio.Queue[Reading | Exception | None] = asyncio.Queue()
    room = threading.Semaphore(_READ_AHEAD)

    def pump() -> None:
        ending = None
        try:
            for reading in readings:
                room.acquire()
                loop.call_soon_threadsafe(queue.put_nowait, reading)
        except Exception as error:
            ending = error
        if not loop.is_closed():
            loop.call_soon_threadsafe(queue.put_nowait, ending)

    threading.Thread(target=pump, daemon=True).start()
    while True:
        items = [await queue.get(), *(queue.get_nowait() for _ in range(queue.qsize()))]
        yield [item for item in items if item and not isinstance(item, Exception)]
        if isinstance(items[-1], Exception):
            raise items[-1]
        if items[-1] is None:
            return
        room.release(len(items))
