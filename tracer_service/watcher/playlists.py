"""Following a pirate's HLS playlist or DASH manifest as a player does: first what it holds, then the live edge.

A segment that fails is tried again, at each base address, and then in the other renditions. A rendition whose playlist
fails or stalls is left for the next. Whether the stream is live is decided anew at each reload.
"""

import time
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass
from itertools import accumulate
from typing import Protocol

from av.container import InputContainer

from tracer_service.watcher.failures import SourceError
from tracer_service.watcher.fetching import Fetcher
from tracer_service.watcher.history import History
from tracer_service.watcher.manifests.track import Segment, Track
from tracer_service.watcher.messages import Parent
from tracer_service.watcher.renditions import Renditions
from tracer_service.watcher.segments import Segments

# Skip segments older than this, because a live origin no longer has their originals.
_BACKLOG_SECONDS = 360.0
# How long a playlist may stay the same, if it is the only one and if there are others to try.
_STALLED_SECONDS, _STALLED_AMONG_OTHERS_SECONDS = 30.0, 10.0
# The waits before a failed segment's second and third attempts.
_RETRY_SECONDS = (0.5, 1.0)
# After this many failed segments in a row, the stream is opened again from its first address, or `--once` gives up.
_MOST_FAILURES, _MOST_FAILURES_ONCE = 5, 1000
# After this long in another rendition, the best one is tried again.
_RETURN_SECONDS = 120.0


@dataclass(frozen=True)
class Upcoming:
    """A media segment that has not been fetched yet."""

    seconds: float
    # The duration of the listed segments after it. It is 0 for the newest, and large in a backlog.
    newer_seconds: float
    # False if the playlist has ended, or never was live.
    is_live: bool


class Sampler(Protocol):
    """Chooses which segments of a playlist are fetched."""

    def wants(self, segment: Upcoming) -> bool:
        """Return whether to fetch this segment. The playlist asks once about each segment, oldest first."""

    def idle_seconds(self) -> float:
        """Return the seconds from now during which no segment will be wanted."""


class Playlist:
    """Follows one source's manifest. It is kept across reconnections, so that no segment is read twice."""

    _renditions: Renditions

    def __init__(
        self, fetcher: Fetcher, parent: Parent, once: bool, resume_after: int | None, sampler: Sampler
    ) -> None:
        self._fetcher, self._parent, self._once, self._sampler = fetcher, parent, once, sampler
        self._history, self._segments = History(resume_after), Segments(fetcher)
        # The rendition that is being followed, and since when.
        self._index, self._chosen_at = 0, 0.0
        # The segments that have failed in a row, and the last one's error.
        self._failures, self._error = 0, ""
        self._has_read = False
        self.was_live = False

    def containers(self, url: str, content: bytes) -> Iterator[InputContainer]:
        """Yield each new segment. It returns when the playlist has ended, or with `once` when it has no more."""
        self._renditions, self._failures = Renditions(self._fetcher, url, content), 0
        self._segments.forget()
        self._history.try_failures_again()
        self._choose(0)
        grew, stalled = time.monotonic(), 0
        while True:
            loaded, track = time.monotonic(), self._load()
            self.was_live |= track.is_live
            index, new = self._index, self._new_in(track)
            if new:
                grew, stalled = loaded, 0
            yield from self._read(track, new)
            if self._index != index:
                continue
            if self._once or not track.is_live:
                if self._error and not self._has_read:
                    raise SourceError(self._error)
                return
            patience = _STALLED_SECONDS if len(self._renditions) == 1 else _STALLED_AMONG_OTHERS_SECONDS
            if not new and loaded - grew > max(patience, 3 * track.reload_seconds):
                if (stalled := stalled + 1) >= len(self._renditions):
                    raise SourceError("the playlist has stopped growing")
                self._choose((index + 1) % len(self._renditions))
                continue
            self._wait(track, loaded, has_grown=bool(new))
            if index and time.monotonic() - self._chosen_at > _RETURN_SECONDS:
                self._choose(0)

    def _wait(self, track: Track, loaded: float, has_grown: bool) -> None:
        """Wait before reloading the playlist: as long as a player does, or longer between two samples."""
        passed = time.monotonic() - loaded
        if not has_grown:
            return self._parent.sleep(track.unchanged_seconds - passed)
        # After a longer wait than this, a segment could have been listed and removed between two reloads.
        longest = sum(each.seconds for each in track.segments) - track.reload_seconds
        self._parent.sleep(max(track.reload_seconds - passed, min(self._sampler.idle_seconds(), longest - passed)))

    def _choose(self, index: int, after: int | None = None) -> None:
        if index != self._index:
            self._history.change_track(after)
        self._index, self._chosen_at = index, time.monotonic()

    def _load(self) -> Track:
        """Return the current rendition's segments, or else move on to the next rendition that has some."""
        errors, empty, tried = [], None, 0
        while tried < len(self._renditions):
            index, tried = (self._index + tried) % len(self._renditions), tried + 1
            try:
                track = self._renditions.load(index)
            except SourceError as error:
                errors.append(str(error))
                continue
            if track.segments:
                if index != self._index:
                    self._choose(index)
                return track
            empty = empty or track
        if empty and empty.is_live and not self._once:
            return empty
        raise SourceError(errors[0] if errors else "the playlist lists no segments")

    def _new_in(self, track: Track) -> list[Segment]:
        new, end = self._history.new_in(track), self._history.end
        if self.was_live and not self._once:
            ages = accumulate(each.seconds for each in reversed(new[1:]))
            too_old = sum(age > _BACKLOG_SECONDS for age in ages)
            for each in new[:too_old]:
                self._history.take(each)
            new = new[too_old:]
        oldest = new[0] if new and new[0] is track.segments[0] else None
        if oldest and end is not None and 2 * (oldest.position - end) > oldest.end - oldest.position:
            self._parent.warn("some segments left its playlist before they could be read")
        return new

    def _read(self, track: Track, new: list[Segment]) -> Iterator[InputContainer]:
        """It stops early if it has changed to another rendition."""
        index, newer = self._index, sum(each.seconds for each in new)
        for segment in new:
            newer = 0.0 if segment is new[-1] else max(newer - segment.seconds, 0.0)
            is_doubtful = segment.is_gap or self._history.is_second_try(segment)
            self._history.take(segment)
            if not self._sampler.wants(Upcoming(segment.seconds, newer, track.is_live)):
                continue
            self._parent.at(segment.position)
            try:
                container, checksum = self._segments.open(segment, True) if is_doubtful else self._open(track, segment)
            except SourceError as error:
                self._skip(segment, str(error), is_doubtful)
                continue
            self._failures, self._has_read = 0, True
            with container:
                if not self._history.is_repeat(segment, checksum):
                    yield container
            if self._index != index:
                return

    def _skip(self, segment: Segment, error: str, is_doubtful: bool) -> None:
        self._error = error
        if not segment.is_gap:
            self._history.note_failure(segment)
        if not is_doubtful:
            self._failures += 1
            if self._failures == (_MOST_FAILURES_ONCE if self._once else _MOST_FAILURES):
                raise SourceError(error)
            self._parent.warn(f"a segment was skipped: {error}")

    def _open(self, track: Track, segment: Segment) -> tuple[InputContainer, int | None]:
        # While segments keep failing, more attempts would only leave the watcher further behind.
        for seconds in () if self._failures > 1 else _RETRY_SECONDS:
            with suppress(SourceError):
                return self._segments.open(segment, takes_part=False)
            self._parent.sleep(seconds)
        try:
            return self._segments.open(segment, takes_part=True)
        except SourceError:
            if self._failures < _MOST_FAILURES and (found := self._from_another_rendition(track, segment)):
                return found
            raise

    def _from_another_rendition(self, track: Track, segment: Segment) -> tuple[InputContainer, int | None] | None:
        """Open the same moment in the best other rendition that has it, and follow that one from now on."""
        index, from_the_end = -1, len(track.segments) - track.segments.index(segment)
        while (index := index + 1) < len(self._renditions):
            with suppress(SourceError):
                if index != self._index and (others := self._renditions.load(index).segments):
                    other = next((each for each in others if each.position <= segment.position < each.end), None)
                    # Renditions need not share their sequence numbers.
                    other = other or others[max(len(others) - from_the_end, 0)]
                    found = self._segments.open(other, takes_part=True)
                    self._choose(index, after=other.position)
                    return found
        return None
