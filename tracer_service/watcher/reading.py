"""Reading one pirate: turning the decoder's messages into detections, and tracking the source's status."""

import math
import threading
import time
from collections import Counter, deque
from collections.abc import Callable
from contextlib import closing
from dataclasses import dataclass, field

from tracer_service.errors import UserError
from tracer_service.media.picture.planes import Planes
from tracer_service.media.picture.programme import PiratePicture
from tracer_service.media.picture.reader import Reader, Sight
from tracer_service.protocol.reports import Phase
from tracer_service.tracing.feed.detection import Detection
from tracer_service.watcher.attention import Attention
from tracer_service.watcher.budget import Budget, Limits, Share
from tracer_service.watcher.failures import SourceError, WatcherError, WatcherLog
from tracer_service.watcher.inbox import Inbox
from tracer_service.watcher.messages import Batch, End, FoundInPage, Job, Order, Picture, Problem
from tracer_service.watcher.originals import OriginProgramme, ProgrammeView
from tracer_service.watcher.relays import Relays
from tracer_service.watcher.supervisor import Supervisor
from tracer_service.watcher.timeline import LONGEST_GAP_SECONDS
from tracer_service.watcher.turns import Turn

Report = Callable[[list[Detection]], None]
_LOST: dict[Sight, Phase] = {
    **dict.fromkeys((Sight.NO_PROGRAMME, Sight.EXPIRED), "not-our-programme"),
    **dict.fromkeys((Sight.FROZEN, Sight.NOT_ALIGNED, Sight.NO_MARK), "no-mark"),
    Sight.UNKNOWN: "searching",
}
_RECENT_SEGMENTS = 30
_REMEMBERED_SEGMENTS = 4096
# Warn only after this much of the pirate's video is unreadable, because a search or two may fail on a hard scene.
_REPORT_AFTER_SECONDS = 6.0
NOT_FOUND = {
    Sight.SEARCHING: "it held too little video to search for",
    Sight.NO_PROGRAMME: "it shows another programme",
    Sight.EXPIRED: "it shows a part of our programme that the origin no longer has: the pirate is too far behind",
    Sight.FROZEN: "it shows our programme, but the picture is frozen",
    Sight.NOT_ALIGNED: (
        "it looks like our programme, but its picture moves, bends or differs too much to be aligned with ours"
    ),
    Sight.UNKNOWN: "the cause is unknown: it may show our programme, but no picture has been matched for certain",
    Sight.NO_MARK: (
        "it looks like our programme, but no mark can be read: it is too degraded, "
        "or taken from a source that is not marked"
    ),
}


class NeverFound(UserError):
    """A stream was read to its end, and gave no symbol."""


@dataclass
class Status:
    phase: Phase = "connecting"
    # Why nothing is being read.
    cause: str = ""
    # How many segments were "read", and how many "erased".
    counts: Counter[str] = field(default_factory=Counter)
    # The numbers of the latest segments that were read.
    recent: deque[int] = field(default_factory=lambda: deque(maxlen=_RECENT_SEGMENTS))
    # When the origin published the last segment that was read, by the monotonic clock.
    published: float | None = None
    # If the source is a web page, the address of the stream in it.
    found_url: str | None = None

    @property
    def delay_seconds(self) -> float | None:
        """How far the pirate is behind the origin. It grows while the pirate's stream is stalled."""
        # Read it once, because the reading thread may clear it at any moment.
        published = self.published
        return None if published is None else max(time.monotonic() - published, 0)

    @property
    def readable(self) -> float | None:
        """The share of the latest segments whose mark could be read."""
        numbers = list(self.recent)
        latest = {each for each in numbers if 0 <= numbers[-1] - each < _RECENT_SEGMENTS}
        return len(latest) / (numbers[-1] - min(latest) + 1) if latest else None


class Reading:
    def __init__(
        self,
        programme: OriginProgramme,
        job: Job,
        report: Report,
        share: Share | None = None,
        log: WatcherLog | None = None,
    ) -> None:
        """`share` is the source's part of a watcher that has other sources too. Only then is anything left unread."""
        self._attention, self._shares_cpu = Attention(), share is not None
        self._programme, self._share = ProgrammeView(programme), share or Share(Budget(Limits()))
        # What the reader searches, which for a recording includes the origin's archive. Relays are never looked for
        # there, because that takes reading every segment.
        self._shared, self._searched, self._is_recording = programme, self._programme, False
        self._job, self._report, self._log = job, report, log or WatcherLog()
        self._warn = self._log.troubles.warn
        self._turn = Turn(self._share.turns, threading.Event())
        self._reader, self._relays, self.status = self._new_reader(), Relays(self._programme), Status()
        # For each recently reported segment: True if it had a symbol, and False if it was an erasure.
        self._reported: dict[int, bool] = {}
        # `_time` is the pirate's time with jumps removed, and `_stream_time` is the stream's own timestamp at that
        # point. `_read_at` is the `_time` at which a symbol was last read.
        self._time = self._stream_time = self._read_at = 0.0
        self._last_problem: Problem | None = None
        self._last_picture: Planes | None = None
        self._last_relayed: Detection | None = None
        self._announced = ""

    def pictures(self) -> tuple[Planes | None, Planes | None]:
        """Return the pirate's current picture and the matching original, or the newest original if none matches.

        Call this only from `show`, which runs on the reading thread.
        """
        programme, phase = self._programme, self.status.phase
        if phase == "reading" and self._relays.is_relay and (relayed := self._last_relayed):
            # A relay's frames are not decoded. They are our own, so show the original twice.
            own = programme.first_picture(relayed.segment, relayed.symbol or 0)
            return own, own
        if phase == "reading" and (pair := self._reader.last_match()):
            return pair
        if phase in ("connecting", "refused") or not programme.segments:
            return None, None
        # A sampled source has no new picture most of the time.
        picture, self._last_picture = self._last_picture, None
        return picture, picture and programme.recent_picture()

    def to_the_end(self, show: Callable[[Status], None], stop: threading.Event) -> Status:
        self._turn = Turn(self._share.turns, stop)
        try:
            if self._shares_cpu:
                return self._read(Inbox(self._job, self._take_batch, self._share, self._turn, stop), show)
            return self._read(Supervisor(self._job, self._take_batch, self._share, stop), show)
        finally:
            self._turn.release()

    def _read(self, decoder: Inbox | Supervisor, show: Callable[[Status], None]) -> Status:
        shown, ending = time.monotonic(), None
        with closing(decoder.messages()) as messages:
            for message in messages:
                if isinstance(message, Picture):
                    self._take_picture(message)
                elif isinstance(message, Problem):
                    self._take_problem(message)
                    shown = -math.inf if message.disconnected else shown
                elif isinstance(message, FoundInPage):
                    self.status.found_url = message.url
                elif isinstance(message, End):
                    ending = message
                if time.monotonic() - shown >= 1:
                    show(self.status)
                    shown = time.monotonic()
        if ending is None:
            return self.status
        self._publish(self._reader.finish(), "Reading")
        if ending.error and self.status.counts["read"] and not ending.error.is_ours:
            self._warn(f"the pirate's stream broke off: {ending.error.message}")
        elif problem := ending.error or (None if self._time or self.status.counts["read"] else self._last_problem):
            if problem.is_ours:
                raise WatcherError(problem.message)
            raise SourceError(f"the pirate's stream cannot be read: {problem.message}")
        elif not self.status.counts["read"]:
            raise NeverFound(f"the programme was never found in the pirate's stream: {self._why_not_found()}")
        return self.status

    def _why_not_found(self) -> str:
        sight, searched = self._reader.sight, self._searched
        if sight is not Sight.NO_PROGRAMME:
            return NOT_FOUND[sight]
        minutes = len(searched.segments) * searched.segment_seconds / 60
        return f"{NOT_FOUND[sight]}, or a part of ours that is not among the {minutes:.3g} minutes that the origin has"

    def _new_reader(self) -> Reader:
        self._share.held_bytes = 0
        is_live = self._searched is self._programme and not self._job.address.startswith("file:")
        return Reader(self._searched, self._searched.segment_seconds, is_live, lambda: self._turn.take_for_search())

    def _choose_what_to_search(self, is_recording: bool) -> None:
        # A live stream that is being read counts as a recording when it ends, and must not lose its position.
        if is_recording == self._is_recording or (is_recording and self.status.phase == "reading"):
            return
        self._is_recording, chosen = is_recording, self._programme
        try:
            if is_recording and (whole := self._shared.with_archive()) is not self._shared:
                chosen = ProgrammeView(whole)
        except (OSError, UserError) as error:
            self._warn(f"only the origin's newest video is searched, because its archive cannot be read: {error}")
        if chosen is not self._searched:
            self._searched = chosen
            self._reader = self._new_reader()

    def _take_batch(self, batch: Batch) -> Order | None:
        self._choose_what_to_search(is_recording=batch.backlog is None)
        self._programme.refresh()
        self._searched.refresh()
        relayed = self._relays.read(batch)
        self._last_relayed = relayed[-1] if relayed else self._last_relayed
        self._publish(relayed, "Reading a relay of our own segments")
        if self._relays.is_relay:
            return None
        interval = self._reader.picture_interval
        if not self._shares_cpu:
            return Order(interval)
        self._share.note_video()
        order = self._attention.order(batch, interval, self._share.lacks_cpu)
        if order.key_frames_only and not order.is_sample:
            self._share.note_thinning()
        return order

    def _take_picture(self, picture: Picture) -> None:
        # The decoder removes most jumps in the timestamps. It misses those between key frames, and at its own restart.
        step = picture.time - self._stream_time
        self._time += step if self._time and 0 < step <= LONGEST_GAP_SECONDS else self._reader.picture_interval
        self._stream_time, self._last_picture = picture.time, picture.planes
        if self._attention.is_sampling:
            return self._attention.sampled(self._time, self._reader.glance(PiratePicture(self._time, picture.planes)))
        self._publish(self._reader.add(PiratePicture(self._time, picture.planes)), "Reading")
        self._share.held_bytes = self._reader.held_bytes
        sight, was_reading = self._reader.sight, self.status.phase == "reading"
        if self._share.is_thinned and sight in (Sight.NO_MARK, Sight.NOT_ALIGNED):
            # The frames that were left out might have been enough.
            sight = Sight.UNKNOWN
        if sight in _LOST and self._time - self._read_at > _REPORT_AFTER_SECONDS:
            lost = "lost the picture" if was_reading else "the programme has not been found"
            self._warn(f"{lost}: {NOT_FOUND[sight]}. Still searching.", f"{sight} {self._read_at}")
            self._stop_reading(_LOST[sight], NOT_FOUND[sight])
        elif self.status.phase in ("connecting", "refused"):
            self._stop_reading("searching", "")
        if sight in _LOST:
            self._attention.found_nothing(self._time, sight is Sight.NO_PROGRAMME)
            # A new reader holds no pictures.
            self._reader = self._new_reader() if self._attention.is_sampling else self._reader

    def _stop_reading(self, phase: Phase, cause: str) -> None:
        self.status.phase, self.status.cause, self.status.published, self._announced = phase, cause, None, ""

    def _take_ending(self, message: str) -> None:
        self._publish(self._reader.finish(), "Reading")
        phase: Phase = "refused"
        if self._time and not self.status.counts["read"]:
            phase, message = "not-our-programme", f"{message}: {NOT_FOUND[self._reader.sight]}"
        if self.status.cause != message:
            self._log.info(f"The pirate's stream: {message}. It is fetched again from time to time.")
        self._stop_reading(phase, message)
        self._attention.reconnected(self._time)

    def _take_problem(self, problem: Problem) -> None:
        if problem.has_ended:
            return self._take_ending(problem.message)
        self._last_problem = problem
        if problem.disconnected:
            self._publish(self._reader.finish(), "Reading")
            # A pause can make a healthy connection time out.
            self._stop_reading("connecting" if problem.is_ours or self._share.is_slowed else "refused", problem.message)
            self._reader = self._new_reader() if self._share.lacks_memory else self._reader
            self._attention.reconnected(self._time)
        subject = "" if problem.is_ours else "the pirate's stream: "
        again = "; connecting again" if problem.disconnected else ""
        # Group warnings by their first words, because a hostile server could vary its error messages endlessly.
        self._warn(f"{subject}{problem.message}{again}", problem.message[:40], traceback=problem.traceback)

    def _publish(self, detections: list[Detection], state: str) -> None:
        """Report each segment once, except that a symbol may follow an erasure."""
        new, status = [], self.status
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
            newest = max([read[-1], *(each.number for each in self._programme.segments[-1:])])
            status.published = time.monotonic() - (newest - read[-1]) * self._programme.segment_seconds
            self._read_at = self._time
            self._attention.found_symbol(self._time)
            if self._announced != state:
                self._log.info(f"{state}, from segment {read[0]:,}.")
            status.phase, status.cause, self._announced = "reading", "", state
            status.recent.extend(read)
