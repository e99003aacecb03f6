"""The watcher's loop: from the decoder's messages to detections, and saying what state the pirate is in."""

import threading
import time
from collections import Counter
from collections.abc import Callable
from contextlib import closing
from dataclasses import dataclass, field
from pathlib import Path

import cv2

from tracer_service.delivery.manifests import originals
from tracer_service.tracing.feed.detection import Detection
from tracer_service.video import srt
from tracer_service.video.picture.programme import PiratePicture
from tracer_service.video.picture.reader import Reader, Sight, picture_interval
from tracer_service.video.warner import Warner
from tracer_service.video.watch.messages import Batch, End, Job, Picture, Problem
from tracer_service.video.watch.origin import Origin
from tracer_service.video.watch.originals import OriginProgramme
from tracer_service.video.watch.relays import Relays
from tracer_service.video.watch.supervisor import Supervisor

_SCHEMES = ("http", "https", "rtmp", "rtmps", "srt")
# A timestamp that goes back, or further forward than this, belongs to a new clock.
_LONGEST_GAP_SECONDS = 60.0
_REMEMBERED_SEGMENTS = 4096
# A search or two may fail on a hard scene. The operator is told after this much of the pirate's video.
_REPORT_AFTER_SECONDS = 6.0
NOT_FOUND = {
    Sight.SEARCHING: "it held too little video to search for",
    Sight.NO_PROGRAMME: "it shows another programme, or a part of ours that the origin no longer has",
    Sight.NO_MARK: (
        "it looks like our programme, but no mark can be read: it is frozen, too degraded, "
        "or taken from a source that is not marked"
    ),
}


@dataclass(frozen=True)
class Settings:
    event: str
    address: str
    origin: str
    headers: dict[str, str] = field(default_factory=dict)
    keys: list[bytes] = field(default_factory=list)
    once: bool = False
    # As the service gives it, to notice an origin that was written for an earlier event of the same name.
    event_created: str | None = None

    @property
    def url(self) -> str:
        scheme, separator, rest = self.address.partition("://")
        if not separator:
            if not Path(self.address).exists() or Path(self.address).is_dir():
                raise ValueError(f"there is no file {self.address}; an address must start with https:// or the like")
            return Path(self.address).absolute().as_uri()
        if scheme.lower() not in _SCHEMES:
            raise ValueError(f"the pirate must be a file, or an address that starts with one of {', '.join(_SCHEMES)}")
        if scheme.lower() == "srt":
            srt.require_ffmpeg()
        return f"{scheme.lower()}://{rest}"


@dataclass
class Status:
    state: str = "Connecting"
    # Of segments: "read" and "erased".
    counts: Counter[str] = field(default_factory=Counter)
    # How far the last segment that was read is behind the origin's newest.
    delay_seconds: float | None = None


def watch(
    settings: Settings,
    report: Callable[[list[Detection]], None],
    say: Callable[[str], None],
    show: Callable[[Status], None],
    stop: threading.Event,
) -> Status:
    """Runs until the stream ends or `stop` is set. Raises if a stream that has ended never showed the programme."""
    cv2.setNumThreads(1)
    url, warn = settings.url, Warner(say)
    programme = _programme(settings, warn, stop)
    if programme is None:
        return Status()
    job = Job(url, settings.headers, settings.once, picture_interval(programme.segment_seconds))
    return _Watch(programme, job, report, say, warn).to_the_end(show, stop)


def _programme(settings: Settings, warn: Warner, stop: threading.Event) -> OriginProgramme | None:
    origin = Origin(settings.origin, settings.event, settings.keys)
    while not stop.is_set():
        try:
            listing = origin.listing()
            problem = f"{origin.name} has no {originals.FILE}, which `tracer origin` writes with its first segment"
        except ConnectionError as error:
            listing, problem = None, str(error)
        if listing and settings.event_created not in (None, listing.event_created):
            problem = f"{origin.name} was written for an earlier event of this name"
        elif listing and any(listing.renditions.values()):
            return OriginProgramme(origin, listing, warn)
        if settings.once:
            raise ValueError(problem)
        warn(f"{problem}; waiting")
        stop.wait(0.5)
    return None


class _Watch:
    def __init__(
        self,
        programme: OriginProgramme,
        job: Job,
        report: Callable[[list[Detection]], None],
        say: Callable[[str], None],
        warn: Warner,
    ) -> None:
        self._programme, self._job, self._report, self._say, self._warn = programme, job, report, say, warn
        self._reader = Reader(programme, programme.segment_seconds, is_live=not job.address.startswith("file:"))
        self._relays, self._status = Relays(programme), Status()
        # Whether each recent segment has been given a symbol, or only an erasure.
        self._reported: dict[int, bool] = {}
        # The pirate's time made to run on through jumps, the stream's own time there, and when reading last worked.
        self._time = self._stream_time = self._read_at = 0.0
        self._last_problem: str | None = None

    def to_the_end(self, show: Callable[[Status], None], stop: threading.Event) -> Status:
        shown, ending = time.monotonic(), None
        with closing(Supervisor(self._job, self._take_batch, stop).messages()) as messages:
            for message in messages:
                if isinstance(message, Picture):
                    self._take_picture(message)
                elif isinstance(message, Problem):
                    self._take_problem(message)
                elif isinstance(message, End):
                    ending = message
                if time.monotonic() - shown >= 1:
                    show(self._status)
                    shown = time.monotonic()
        if ending is None:
            return self._status
        self._publish(self._reader.finish(), "Reading")
        if ending.error and self._status.counts["read"]:
            self._warn(f"the pirate's stream broke off: {ending.error}")
        elif ending.error or (self._last_problem and not self._time and not self._status.counts["read"]):
            raise ValueError(f"the pirate's stream cannot be read: {ending.error or self._last_problem}")
        elif not self._status.counts["read"]:
            raise ValueError(f"the programme was never found in the pirate's stream: {NOT_FOUND[self._reader.sight]}")
        return self._status

    def _take_batch(self, batch: Batch) -> bool:
        self._programme.refresh()
        self._publish(self._relays.read(batch), "Reading a relay of our own segments")
        return not self._relays.is_relay

    def _take_picture(self, picture: Picture) -> None:
        step = picture.time - self._stream_time
        self._time += step if self._time and 0 < step <= _LONGEST_GAP_SECONDS else self._job.interval
        self._stream_time = picture.time
        self._publish(self._reader.add(PiratePicture(self._time, picture.planes)), "Reading")
        sight, was_reading = self._reader.sight, self._status.state.startswith("Reading")
        if sight in (Sight.NO_MARK, Sight.NO_PROGRAMME) and self._time - self._read_at > _REPORT_AFTER_SECONDS:
            lost = "lost the picture" if was_reading else "the programme has not been found"
            self._warn(f"{lost}: {NOT_FOUND[sight]}. Still searching.", f"{sight} {self._read_at}")
            self._status.state, self._status.delay_seconds = "Searching", None
        elif not was_reading:
            self._status.state = "Searching"

    def _take_problem(self, problem: Problem) -> None:
        self._last_problem = problem.message
        if problem.disconnected:
            self._publish(self._reader.finish(), "Reading")
            self._status.state, self._status.delay_seconds = "Connecting", None
        again = "; connecting again" if problem.disconnected else ""
        # A hostile server could vary the words of its errors without end.
        self._warn(f"the pirate's stream: {problem.message}{again}", problem.message[:40])

    def _publish(self, detections: list[Detection], state: str) -> None:
        """Each segment is reported once, except that a symbol may follow an erasure."""
        new, status = [], self._status
        for each in detections:
            has_symbol, had_symbol = each.symbol is not None, self._reported.get(each.segment)
            if had_symbol is None or (has_symbol and not had_symbol):
                new.append(each)
                self._reported[each.segment] = has_symbol
                status.counts["read" if has_symbol else "erased"] += 1
                status.counts["erased"] -= had_symbol is False
        while len(self._reported) > _REMEMBERED_SEGMENTS:
            del self._reported[next(iter(self._reported))]
        if new:
            self._report(new)
        if read := [each.segment for each in detections if each.symbol is not None]:
            newest = self._programme.segments[-1].number
            status.delay_seconds, self._read_at = (newest - read[-1]) * self._programme.segment_seconds, self._time
            if status.state != state:
                self._say(f"{state}, from segment {read[0]:,}.")
            status.state = state
