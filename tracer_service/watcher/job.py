"""`tracer watch`: waiting for the origin, and then reading one pirate."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING

import cv2

from tracer_service.errors import UserError
from tracer_service.media import srt
from tracer_service.system.program import Program
from tracer_service.watcher.content_keys import ContentKeys
from tracer_service.watcher.failures import WatcherLog
from tracer_service.watcher.messages import Job
from tracer_service.watcher.origin import Origin
from tracer_service.watcher.originals import OriginProgramme
from tracer_service.watcher.reading import Reading, Report, Status

if TYPE_CHECKING:
    from tracer_service.protocol.client.detector import ServiceAccess

_SCHEMES = ("http", "https", "rtmp", "rtmps", "srt")


@dataclass(frozen=True)
class Settings:
    event: str
    address: str
    origin: str
    headers: dict[str, str] = field(default_factory=dict)
    keys: ContentKeys = field(default_factory=ContentKeys)
    once: bool = False
    insecure: bool = False

    @property
    def url(self) -> str:
        scheme, separator, rest = self.address.partition("://")
        if not separator:
            if not Path(self.address).exists() or Path(self.address).is_dir():
                raise UserError(f"there is no file {self.address}; an address must start with https:// or the like")
            return Path(self.address).absolute().as_uri()
        if scheme.lower() not in _SCHEMES:
            raise UserError(f"the pirate must be a file, or an address that starts with one of {', '.join(_SCHEMES)}")
        if scheme.lower() == "srt":
            srt.require_ffmpeg()
            return srt.with_passphrase(f"srt://{rest}")
        return f"{scheme.lower()}://{rest}"


@dataclass(frozen=True)
class Feed:
    """Where to publish. Without `mqtt`, the service's own broker is used."""

    name: str
    service: "ServiceAccess"
    mqtt: str | None = None


class Watch(Program[Status]):
    """Reads until the stream ends. It fails if the stream ended without ever showing the programme."""

    def __init__(self, settings: Settings, to: Feed | Report, show: Callable[[Status], None] = lambda _: None) -> None:
        """The detections go `to` a feed or to a function. `show` is called once a second."""
        super().__init__()
        self._settings, self._to, self._show, self._log = settings, to, show, WatcherLog()
        self._reading: Reading | None = None

    @property
    def status(self) -> Status:
        return self._reading.status if self._reading else Status()

    async def work(self) -> None:
        cv2.setNumThreads(1)
        if isinstance(self._to, Feed):
            await self._publish(self._to)
        else:
            self._read(self._to)

    async def _publish(self, feed: Feed) -> None:
        # Imported here, so that a dry run starts without the broker's libraries.
        from tracer_service.protocol.client.receipts import Receipts
        from tracer_service.watcher.publishing import BROKER_PATIENCE_SECONDS, read_and_publish

        event = self._settings.event
        async with Receipts.open(feed.service, event, api_is_optional=bool(feed.mqtt)) as receipts:
            if receipts.described.get("closed"):
                raise UserError(f"event {event} is closed, so it takes no detections")
            broker = await feed.service.broker(feed.mqtt)
            read = partial(self._read, event_created=receipts.described.get("created"))
            async with receipts.detector(broker, BROKER_PATIENCE_SECONDS, on_refusal=self.stopping.set) as detector:
                await read_and_publish(read, detector, feed.name, self._log, self.stopping, receipts.expect)
            if not self.stopping.is_set() and (seconds := await receipts.seconds_needed(feed.name)):
                self._log.warning(
                    f"nobody has been traced yet: one account needs up to about {seconds:,} s more video. "
                    f"Read all further recordings of this pirate under the same name, {feed.name}"
                )

    def _read(self, report: Report, event_created: str | None = None) -> None:
        """`event_created` is from the service. It reveals an origin written for an earlier event of the same name."""
        settings = self._settings
        job = Job(settings.url, settings.headers, settings.once, insecure=settings.insecure, ends_with_recording=True)
        if programme := self._programme(event_created):
            self._reading = Reading(programme, job, report, log=self._log)
            self._reading.to_the_end(self._show, self.stopping)

    def _programme(self, event_created: str | None) -> OriginProgramme | None:
        origin = Origin(self._settings.origin, self._settings.event, self._settings.keys)
        while not self.stopping.is_set():
            try:
                return OriginProgramme(origin, origin.first_listing(event_created))
            except ConnectionError as problem:
                if self._settings.once:
                    raise UserError(str(problem)) from None
                self._log.troubles.warn(f"{problem}; waiting")
            self.stopping.wait(0.5)
        return None
