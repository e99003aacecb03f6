"""`tracer detect` and `tracer replay`."""

import sys
from collections.abc import AsyncIterator, Iterator
from contextlib import AsyncExitStack
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from tracer_service.cli.options import AsJson, EventName, Mqtt, Remote, remote_command
from tracer_service.cli.output import note, plain, print_fields, print_json, print_table
from tracer_service.cli.pirates import signals
from tracer_service.errors import UserError
from tracer_service.importing.text import STANDARD_INPUT, Encoding, FileError, Sheet, rereadable

if TYPE_CHECKING:
    from tracer_service.protocol.client.receipts import Receipts
    from tracer_service.importing.detection_fields import Reading
    from tracer_service.protocol.client.detector import Detector

app = typer.Typer()
_READ_AHEAD = 1000
_MOST_REPLAYED = 1_000_000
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
    from tracer_service.protocol.client.receipts import open_receipts
    from tracer_service.importing import detections
    from tracer_service.protocol.bus import topics
    from tracer_service.protocol.client import refusals
    from tracer_service.protocol.client.detector import Detector

    topics.check_feed_name(feed)
    how: dict[str, Any] = {"sheet": sheet, "feed_column": feed_column, "erase_unsure": erase_unsure}
    skipped = 0

    def skip(error: FileError) -> None:
        nonlocal skipped
        skipped += 1
        note(f"skipped {error}")

    async with AsyncExitStack() as stack:
        receipts = await open_receipts(stack, remote, event, api_is_optional=bool(mqtt))
        if file == STANDARD_INPUT:
            readings = detections.read(sys.stdin.buffer, encoding, skip, notify=note, **how)
        else:
            source = stack.enter_context(rereadable(file))
            if not sum(1 for _ in detections.read(source, encoding, notify=note, **how)):
                raise UserError(f"{file} holds no detections")
            source.seek(0)
            readings = detections.read(source, encoding, **how)
        broker = await remote.broker(mqtt)
        detector = await stack.enter_async_context(Detector(broker, event))
        if cause := await stack.enter_async_context(refusals.listening(broker, event, receipts.hear)):
            note(f"warning: cannot subscribe to reports of refused detections: {cause}")
        published = await _publish(detector, receipts, feed, readings)
        await receipts.collect()
    print_fields({"published": published, "skipped": skipped}, as_json)
    raise typer.Exit(bool(skipped))


async def _publish(detector: "Detector", receipts: "Receipts", feed: str, readings: Iterator["Reading"]) -> int:
    published = 0
    async for batch in _as_they_arrive(readings):
        if receipts.event_refused:
            break
        by_feed: dict[str, list[Any]] = {}
        for reading in batch:
            by_feed.setdefault(reading.feed or feed, []).append(reading.detection)
        for name, found in by_feed.items():
            await receipts.expect(name, len(found))
            await detector.publish(name, found)
        published += len(batch)
    return published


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
            by_feed = _load(file, encoding, feed, sheet=sheet, feed_column=feed_column, erase_unsure=erase_unsure)
            for name, found in by_feed.items():
                results[name] = await client.replay_detections(event, found)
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


def _load(file: Path, encoding: str | None, only: str | None, **how: Any) -> dict[str, list[Any]]:
    from tracer_service.importing import detections

    by_feed: dict[str, list[Any]] = {}
    with rereadable(file) as source:
        for reading in detections.read(source, encoding, notify=note, **how):
            name = reading.feed or only or "file"
            if only in (None, name):
                by_feed.setdefault(name, []).append(reading.detection)
                if len(by_feed[name]) > _MOST_REPLAYED:
                    raise UserError(f"a replay takes at most {_MOST_REPLAYED:,} detections of a feed; split {file}")
    if not by_feed:
        raise UserError(f"{file} holds no detections" + (f" of feed {only}" if only else ""))
    return by_feed


async def _as_they_arrive(readings: Iterator["Reading"]) -> AsyncIterator[list["Reading"]]:
    """Yield batches of whatever has been read so far. Reading blocks, so it runs in a daemon thread."""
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
