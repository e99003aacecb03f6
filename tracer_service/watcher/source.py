"""One of a watcher's sources: reading it for as long as it is assigned, and reporting its status."""

import asyncio
import base64
import threading
import time
from typing import Any

import cv2
import numpy as np

from tracer_service.media.picture.planes import Planes
from tracer_service.protocol.bus.connection import BrokerUnavailable
from tracer_service.protocol.client.detector import Detector
from tracer_service.system.pirate_addresses import LONGEST_ADDRESS, PirateAddress
from tracer_service.tracing.feed.detection import Detection
from tracer_service.watcher.budget import Budget, Limits, Share
from tracer_service.watcher.failures import SourceError, WatcherError, WatcherLog, fault
from tracer_service.watcher.messages import Job
from tracer_service.watcher.originals import OriginProgramme
from tracer_service.watcher.publishing import read_and_publish
from tracer_service.watcher.reading import Reading, Report, Status

_PICTURE_SECONDS, _PICTURE_BOX = 3.0, (256, 192)
_RETRY_SECONDS = 10.0
_SLOWED = "it is read more slowly, because it needs more than one core or its share of the watcher's --cores"
_THINNED = "the watcher is short of CPU, so at times it reads only key frames"


class WatchedSource:
    def __init__(
        self,
        feed: str,
        address: PirateAddress,
        programme: OriginProgramme,
        detector: Detector,
        allow_private: bool,
        budget: Budget | None = None,
    ) -> None:
        self.address, self.programme, self._feed = address, programme, feed
        scheme, _, rest = address.url.partition("://")
        self._job = Job(
            f"{scheme.lower()}://{rest}", dict(address.headers), False, not allow_private, insecure=address.insecure
        )
        self._log, self._share = WatcherLog(feed), Share(budget or Budget(Limits()))
        self._status, self._pictures, self._pictured_at = Status(), dict[str, str](), -_PICTURE_SECONDS
        self._stop, self._dropped = threading.Event(), asyncio.Event()
        self.task = asyncio.create_task(self._run(detector))

    def report(self, with_found_url: bool = True) -> dict[str, Any]:
        """Return the status to send to the service. Each picture is included only once."""
        status, pictures, self._pictures = self._status, self._pictures, {}
        causes = [self.programme.missing_key, status.cause]
        if self._share.is_slowed:
            self._log.troubles.warn(_SLOWED)
            causes.append(_SLOWED)
        elif self._share.is_thinned:
            causes.append(_THINNED)
        is_sent = with_found_url and status.found_url and len(status.found_url) <= LONGEST_ADDRESS
        return pictures | {
            **({"found_url": status.found_url} if is_sent else {}),
            "phase": status.phase,
            "cause": "; ".join(filter(None, causes))[:500],
            "delay_seconds": status.delay_seconds,
            "readable": status.readable,
        }

    @property
    def is_dead(self) -> bool:
        """Whether its server gives no video, so that trying it costs next to nothing."""
        return self._status.phase == "refused"

    def drop(self) -> None:
        """Stop reading. The task ends once it has published what was already read."""
        self._dropped.set()
        self._stop.set()

    async def _run(self, detector: Detector) -> None:
        while not self._dropped.is_set():
            self._stop = threading.Event()
            try:
                await read_and_publish(self._read, detector, self._feed, self._log, self._stop)
            except (SourceError, WatcherError, BrokerUnavailable) as error:
                self._status = Status("refused" if isinstance(error, SourceError) else "connecting", str(error))
                self._log.warning(str(error))
            # Whatever goes wrong with one source must not end the others.
            except Exception as error:
                cause, traceback = fault(error)
                self._status = Status("connecting", cause)
                self._log.troubles.warn(cause, cause + traceback, traceback=traceback)
            await asyncio.wait([waiting := asyncio.create_task(self._dropped.wait())], timeout=_RETRY_SECONDS)
            waiting.cancel()

    def _read(self, publish: Report) -> Status:
        has_read = False

        def report(detections: list[Detection]) -> None:
            """Publish nothing until a symbol is read, because a feed's first detection uses up one of `max_feeds`."""
            nonlocal has_read
            if has_read := has_read or any(each.symbol is not None for each in detections):
                publish(detections)

        def show(status: Status) -> None:
            self._status = status
            if time.monotonic() - self._pictured_at >= _PICTURE_SECONDS:
                pirate, original = reading.pictures()
                if pirate:
                    self._pictures = {"pirate": _jpeg(pirate)} | ({"original": _jpeg(original)} if original else {})
                    self._pictured_at = time.monotonic()

        reading = Reading(self.programme, self._job, report, self._share, self._log)
        return reading.to_the_end(show, self._stop)


def _jpeg(planes: Planes) -> str:
    scale = min(box / side for box, side in zip(_PICTURE_BOX, planes.size, strict=True))
    width, height = (max(2 * round(side * scale / 2), 2) for side in planes.size)
    small = np.concatenate([plane.ravel() for plane in planes.resized((width, height))]).reshape(-1, width)
    _, encoded = cv2.imencode(".jpg", cv2.cvtColor(small, cv2.COLOR_YUV2BGR_I420), [cv2.IMWRITE_JPEG_QUALITY, 70])
    return base64.b64encode(encoded.tobytes()).decode()
