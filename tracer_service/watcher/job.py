"""`tracer watch`: waiting for the origin, and then reading one pirate."""

import threading
from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path

import cv2

from tracer_service.errors import UserError
from tracer_service.media import srt
from tracer_service.system.warner import Warner
from tracer_service.tracing.feed.detection import Detection
from tracer_service.watcher.failures import by_lines
from tracer_service.watcher.messages import Job
from tracer_service.watcher.origin import Origin
from tracer_service.watcher.originals import OriginProgramme
from tracer_service.watcher.reading import Reading, Status

_SCHEMES = ("http", "https", "rtmp", "rtmps", "srt")


@dataclass(frozen=True)
class Settings:
    event: str
    address: str
    origin: str
    headers: dict[str, str] = field(default_factory=dict)
    keys: list[bytes] = field(default_factory=list)
    once: bool = False
    # The event's creation time from the service. It reveals an origin that was written for an earlier event of the same
    # name.
    event_created: str | None = None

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


def watch(
    settings: Settings,
    report: Callable[[list[Detection]], None],
    say: Callable[[str], None],
    show: Callable[[Status], None],
    stop: threading.Event,
) -> Status:
    """Read until the stream ends or `stop` is set. Raise if the stream ended without ever showing the programme."""
    cv2.setNumThreads(1)
    url, warn = settings.url, Warner(by_lines(say))
    programme = _programme(settings, warn, stop)
    if programme is None:
        return Status()
    job = Job(url, settings.headers, settings.once)
    return Reading(programme, job, report, say, warn).to_the_end(show, stop)


def _programme(settings: Settings, warn: Warner, stop: threading.Event) -> OriginProgramme | None:
    origin = Origin(settings.origin, settings.event, settings.keys)
    while not stop.is_set():
        try:
            return OriginProgramme(origin, origin.first_listing(settings.event_created), warn)
        except ConnectionError as problem:
            if settings.once:
                raise UserError(str(problem)) from None
            warn(f"{problem}; waiting")
        stop.wait(0.5)
    return None
