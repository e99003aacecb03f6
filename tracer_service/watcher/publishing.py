"""Publishing a watcher's detections while it continues to read. They are held while the broker is down."""

import asyncio
import threading
from collections.abc import Awaitable, Callable

from tracer_service.protocol.bus.connection import BrokerUnavailable, PublishRefused
from tracer_service.protocol.client.detector import Detector
from tracer_service.tracing.feed.detection import Detection
from tracer_service.watcher.failures import WatcherLog
from tracer_service.watcher.reading import Report

# Once the reading has ended, the broker gets this many more tries.
_LAST_TRIES = 3
# How long one try to publish may take.
BROKER_PATIENCE_SECONDS = 5.0


async def read_and_publish(
    read: Callable[[Report], object],
    detector: Detector,
    feed: str,
    log: WatcherLog,
    stop: threading.Event,
    expect: Callable[[str, int], Awaitable[None]] | None = None,
) -> None:
    """Run `read` on a thread until `stop` is set, and publish its detections.

    `expect` is called with the feed and the number of detections before each batch is published.
    """
    loop, found = asyncio.get_running_loop(), asyncio.Queue[list[Detection] | None]()

    def report(detections: list[Detection]) -> None:
        loop.call_soon_threadsafe(found.put_nowait, detections)

    reading = asyncio.ensure_future(asyncio.to_thread(read, report))
    reading.add_done_callback(lambda _: found.put_nowait(None))
    try:
        has_ended = False
        while not has_ended:
            waiting = [await found.get(), *(found.get_nowait() for _ in range(found.qsize()))]
            has_ended = waiting[-1] is None
            if batch := [detection for each in waiting for detection in each or ()]:
                if expect:
                    await expect(feed, len(batch))
                await _deliver(detector, feed, batch, reading.done, log)
    finally:
        stop.set()
        await asyncio.wait([reading])
    reading.result()


async def _deliver(
    detector: Detector, feed: str, batch: list[Detection], has_ended: Callable[[], bool], log: WatcherLog
) -> None:
    tries_left = _LAST_TRIES
    while True:
        try:
            return await detector.publish(feed, batch)
        except BrokerUnavailable as error:
            if isinstance(error, PublishRefused) and error.denied:
                raise
            if not (tries_left := tries_left - has_ended()):
                raise BrokerUnavailable(f"detections from segment {batch[0].segment:,} on are lost: {error}") from None
            log.troubles.warn(f"detections are being held until the broker is back: {error}", "broker")
            await asyncio.sleep(1)
