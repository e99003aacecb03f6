"""A detector's file or pipe: loading it for a replay, or publishing it."""

import asyncio
import sys
import threading
from collections.abc import AsyncIterator, Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any, BinaryIO

from tracer_service.errors import UserError
from tracer_service.importing import detections
from tracer_service.importing.detection_fields import Reading
from tracer_service.importing.text import STANDARD_INPUT, FileError, rereadable
from tracer_service.tracing.feed.detection import Detection

if TYPE_CHECKING:
    from tracer_service.protocol.client.detector import ServiceAccess

_READ_AHEAD = 1000
_MOST_REPLAYED = 1_000_000


@dataclass
class DetectionFile:
    path: Path
    encoding: str | None = None
    sheet: str | None = None
    feed_column: str | None = None
    erase_unsure: bool = False
    # Called with each remark about the file.
    notify: Callable[[str], None] = lambda _: None
    # The event's number of variants, if it is known.
    variants: int | None = None
    # How many bad lines of a pipe were left out. A file with a bad line is refused as a whole.
    skipped: int = 0

    def by_feed(self, only: str | None = None) -> dict[str, list[Detection]]:
        found: dict[str, list[Detection]] = {}
        with rereadable(self.path) as source:
            for reading in self._read(source, notify=self.notify):
                name = reading.feed or only or "file"
                if only in (None, name):
                    found.setdefault(name, []).append(reading.detection)
                    if len(found[name]) > _MOST_REPLAYED:
                        raise UserError(
                            f"a replay takes at most {_MOST_REPLAYED:,} detections of a feed; split {self.path}"
                        )
        if not found:
            raise UserError(f"{self.path} holds no detections" + (f" of feed {only}" if only else ""))
        return found

    async def publish(self, service: "ServiceAccess", event: str, feed: str, mqtt: str | None = None) -> int:
        """Return how many detections were published, once the service has stored them. `feed` is the default feed."""
        from tracer_service.protocol.client.receipts import Receipts

        published = 0
        async with Receipts.open(service, event, api_is_optional=bool(mqtt)) as receipts:
            self.variants = receipts.described.get("variants")
            with self._checked() as readings:
                async with receipts.detector(await service.broker(mqtt)) as detector:
                    async for batch in _as_they_arrive(readings):
                        if receipts.event_refused:
                            break
                        by_feed: dict[str, list[Detection]] = {}
                        for reading in batch:
                            by_feed.setdefault(reading.feed or feed, []).append(reading.detection)
                        for name, found in by_feed.items():
                            await receipts.expect(name, len(found))
                            await detector.publish(name, found)
                        published += len(batch)
        return published

    @contextmanager
    def _checked(self) -> Iterator[Iterator[Reading]]:
        if self.path == STANDARD_INPUT:
            yield self._read(sys.stdin.buffer, on_bad_line=self._skip, notify=self.notify)
            return
        with rereadable(self.path) as source:
            if not sum(1 for _ in self._read(source, notify=self.notify)):
                raise UserError(f"{self.path} holds no detections")
            source.seek(0)
            yield self._read(source)

    def _read(self, source: BinaryIO, **how: Any) -> Iterator[Reading]:
        how |= {"sheet": self.sheet, "feed_column": self.feed_column, "erase_unsure": self.erase_unsure}
        return detections.read(source, self.encoding, variants=self.variants, **how)

    def _skip(self, error: FileError) -> None:
        self.skipped += 1
        self.notify(f"skipped {error}")


async def _as_they_arrive(readings: Iterator[Reading]) -> AsyncIterator[list[Reading]]:
    """Yield batches of whatever has been read so far. Reading blocks, so it runs in a daemon thread."""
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
