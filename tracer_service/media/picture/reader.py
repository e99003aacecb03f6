"""Turning a pirate's pictures into detections. No I/O and no clock.

1. A segment gets a symbol only once its number is confirmed, by finding the mark in it or in the next few segments.
2. Pictures are held until then. If that takes too long, the whole programme is searched, and the held pictures are
   read again from the position that is found. So little is lost to an ad break or a jump.
3. Hours of key frames take minutes to decode. So in a long programme, a search for a recording takes more of its
   pictures, and only enough key frames for those pictures to show two.
"""

import math
from collections import deque
from collections.abc import Callable
from enum import Enum

from tracer_service.media.picture.calibration import Calibration
from tracer_service.media.picture.follower import Finished, Follower
from tracer_service.media.picture.key_frames import KeyFrames, is_still
from tracer_service.media.picture.measurement import Measurement
from tracer_service.media.picture.planes import Planes
from tracer_service.media.picture.programme import PiratePicture, Programme
from tracer_service.media.picture.search import Search, Seen
from tracer_service.tracing.feed.detection import Detection

# The log-likelihood ratio for the mark that confirms that the pirate is still at the tracked position.
_CONFIRMED = 4.0
# A faint mark takes long to reach that. So after a confirmation, and while the pictures stay closely aligned, much less
# is enough, until the segments since then have given this much evidence against the mark.
_CONFIRMED_AGAIN, _MOST_TRUST = 0.5, 8.0
# If more segments than this are waiting for confirmation, the oldest is reported as an erasure.
_MOST_UNCONFIRMED = 6
_HELD_SECONDS = 20.0
# When pictures are far apart, a search waits for this many gaps between them. A longer gap is a break in the stream.
_GAPS_IN_A_SEARCH, _LONGEST_GAP_SECONDS = 2.5, 6.0
# The pirate chooses the timestamps, so a limit in seconds alone does not limit the memory.
_MOST_HELD_PICTURES = 300
_MOST_FINAL_SEARCHES = 40
# A search is cheap if it finds no likeness. The outlines of this many pictures predict that.
_OUTLINED = 4
# A programme with more segments than this is long. A search in it waits for these seconds of a recording.
_LONG_PROGRAMME, _LONG_SEARCH_SECONDS = 1000, 17.0
# While delays are left to try, the cause is unknown. But a camera that never moves suggests new ones without end.
_SEARCHES_BEFORE_BLAME = 3
# In fast action, several of a pirate's key frames in a row may look like none of ours.
_PICTURES_TO_RULE_OUT = 7
# The seconds between the pictures that are read. Closer frames share most of their noise, so they would add little.
_USUAL_INTERVAL, _INTERVAL_WHEN_CLEAR = 0.2, 0.5
# Short segments need shorter intervals, so that each gets this many pictures.
_USUAL_LEAST_PICTURES, _LEAST_PICTURES_WHEN_CLEAR = 3, 2
# The mark counts as clear once it has been this many standard deviations above the noise in several segments in a row.
_CLEAR_SEGMENTS, _CLEAR_DEVIATIONS = 3, 12


class Sight(Enum):
    SEARCHING = "searching"
    READING = "reading"
    # One picture of the programme stands still.
    FROZEN = "frozen"
    # The pictures are the programme's, but they cannot be aligned with it closely.
    NOT_ALIGNED = "not aligned"
    # The pictures are aligned with the programme, but its mark is not found at any delay.
    NO_MARK = "no mark"
    # The pictures are from a part of the programme that the origin has deleted.
    EXPIRED = "expired"
    NO_PROGRAMME = "no programme"
    UNKNOWN = "unknown"


class Reader:
    def __init__(
        self,
        programme: Programme,
        segment_seconds: float,
        is_live: bool,
        before_search: Callable[[], None] = lambda: None,
    ) -> None:
        """A live pirate is searched for first near the programme's end, and a recording near its start.

        `before_search` is called before a search that is likely to be costly, and may wait for other readers.
        """
        self._programme, self._is_live, self._before_search = programme, is_live, before_search
        self._search, self._calibration = Search(programme), Calibration()
        self._follower: Follower | None = None
        # The seconds between the latest pictures.
        self._gaps: deque[float] = deque([0.0], maxlen=3)
        self._last_time = -math.inf
        self._held: deque[PiratePicture] = deque(maxlen=_MOST_HELD_PICTURES)
        self._unconfirmed: list[Measurement] = []
        self._evidence, self._trust, self._failed_searches = 0.0, 0.0, 0
        # How many searches in a row have found nothing, including those that left delays untried.
        self._searches = 0
        # The pirate's time at the last search or confirmation.
        self._settled_at: float | None = None
        self._segment_seconds, self._clear_segments = segment_seconds, 0
        self.sight = Sight.SEARCHING

    @property
    def picture_interval(self) -> float:
        """The seconds between the pictures that the reader wants next."""
        if self._clear_segments >= _CLEAR_SEGMENTS:
            return min(_INTERVAL_WHEN_CLEAR, self._segment_seconds / _LEAST_PICTURES_WHEN_CLEAR)
        return min(_USUAL_INTERVAL, self._segment_seconds / _USUAL_LEAST_PICTURES)

    @property
    def _search_seconds(self) -> float:
        """A search needs pictures of at least one key frame, and of enough segments to show the mark."""
        return max(
            _LONG_SEARCH_SECONDS if self._is_sampled else 2.0,
            1.5 * self._segment_seconds,
            _GAPS_IN_A_SEARCH * max(self._gaps),
        )

    @property
    def _is_sampled(self) -> bool:
        return not self._is_live and len(self._programme.segments) > _LONG_PROGRAMME

    def _step(self, seconds: float) -> int:
        """One key frame in how many to search. It is a power of two, so that a finer search reuses a coarser one's."""
        if not self._is_sampled:
            return 1
        return 1 << int(math.log2(max(min(seconds, _LONG_SEARCH_SECONDS) / 2 / self._segment_seconds, 1)))

    @property
    def held_bytes(self) -> int:
        return sum(each.planes.y.size for each in self._held) * 3 // 2

    def glance(self, picture: PiratePicture) -> bool:
        """Say cheaply whether one picture may show the programme, at any delay and any placement.

        The picture may be from any moment. It is not held, its time is ignored, and `sight` does not change. A picture
        of fast action may look like no key frame, so glance at several before concluding that a source is not ours.
        The first glances of an event cost more, because they index its key frames for all sources.
        """
        return KeyFrames(self._programme, self._step(math.inf)).may_show(picture)

    def add(self, picture: PiratePicture) -> list[Detection]:
        """Take the next picture. Pictures may be further apart than `picture_interval`, at a cost in readings."""
        if picture.time - self._last_time <= _LONGEST_GAP_SECONDS:
            self._gaps.append(picture.time - self._last_time)
        self._last_time = picture.time
        self._held.append(picture)
        while picture.time - self._held[0].time > max(_HELD_SECONDS, 3 * self._search_seconds):
            self._held.popleft()
        self._settled_at = picture.time if self._settled_at is None else self._settled_at
        found = self._take(self._follower.add(picture)) if self._follower else []
        if self._follower and not self._follower.is_holding:
            self._trust = 0.0
        if picture.time - self._settled_at >= self._search_interval() and self._held and not self._trust:
            found += self._search_again()
        return found

    def finish(self) -> list[Detection]:
        """Return the detections for the pictures that are still held. Call it when a stream or a connection ends."""
        found = self._take(self._follower.finish()) if self._follower else []
        for _ in range(_MOST_FINAL_SEARCHES):
            if len(self._held) < 4 or self.sight is Sight.READING:
                break
            found += self._search_again()
            found += self._take(self._follower.finish()) if self._follower else []
            if not self._search.has_more:
                break
        return found

    def last_match(self) -> tuple[Planes, Planes] | None:
        return self._follower.last_match() if self._follower else None

    def _search_interval(self) -> float:
        """Return the seconds to wait before the next search.

        Searching is costly, so it backs off during a long break. The pictures are held meanwhile, and are read once a
        search succeeds.
        """
        if self.sight is Sight.READING:
            return 1.5 * self._search_seconds
        return self._search_seconds * min(1 + self._failed_searches // 4, 3)

    def _search_again(self) -> list[Detection]:
        follower, newest = self._follower, self._held[-1].time
        self._settled_at, self._clear_segments = newest, 0
        if not (segments := self._programme.segments):
            self.sight = Sight.UNKNOWN
            return []
        last = follower.lock if follower else None
        likely = last.offset if last else segments[-1].end - newest if self._is_live else segments[0].start - newest
        recent = [each for each in self._held if newest - each.time <= 2 * self._search_seconds]
        # Once the recording has been found, a short remainder is not worth decoding every key frame for.
        step = self._step(math.inf if last else newest - recent[0].time)
        if KeyFrames(self._programme, step).have_outline_of(recent[-_OUTLINED:]):
            self._before_search()
        lock = self._search.find(recent, self._held, last, likely, step)
        self._searches = 0 if lock else self._searches + 1
        self._failed_searches = 0 if lock or self._search.has_more else self._failed_searches + 1
        if lock is None:
            self.sight = self._cause([each for each in recent if newest - each.time <= self._search_seconds], step)
            return []
        self._follower, self._unconfirmed, self._evidence = Follower(self._programme, lock), [], 0.0
        self._trust = 0.0
        found = [detection for each in list(self._held) for detection in self._take(self._follower.add(each))]
        self._settled_at = newest
        return found

    def _cause(self, pictures: list[PiratePicture], step: int) -> Sight:
        """Say why a search has failed, from the latest pictures."""
        follower, seen, placement = self._follower, self._search.seen, self._search.placement
        key_frames = KeyFrames(self._programme, step)
        if follower and follower.is_holding:
            seen = Seen.ALIGNED
        if is_still(pictures, placement):
            last = follower.last_matched if follower else None
            if seen >= Seen.PROGRAMME or (last and is_still([last, pictures[-1]], placement)):
                return Sight.FROZEN
        if key_frames.have_expired(pictures[-2:], placement):
            return Sight.EXPIRED
        is_early = self._search.has_more and self._searches < _SEARCHES_BEFORE_BLAME
        if seen >= Seen.PROGRAMME and not is_early:
            return Sight.NO_MARK if seen is Seen.ALIGNED else Sight.NOT_ALIGNED
        is_conclusive = len(self._held) >= _PICTURES_TO_RULE_OUT and not key_frames.are_missing
        return Sight.NO_PROGRAMME if seen is Seen.NOTHING and is_conclusive else Sight.UNKNOWN

    def _take(self, finished: Finished | None) -> list[Detection]:
        if finished is None:
            return []
        if finished.is_doubtful and finished.measurement.evidence < 0:
            # Only its own mark could have confirmed its number.
            return []
        self._unconfirmed.append(finished.measurement)
        is_clear = finished.measurement.clarity >= _CLEAR_DEVIATIONS**2
        self._clear_segments = self._clear_segments + 1 if is_clear else 0
        self._evidence = max(self._evidence + finished.measurement.evidence_if_mixed, 0)
        if self._evidence >= _CONFIRMED:
            self._trust = _MOST_TRUST
        elif self._trust:
            self._trust = min(max(self._trust + finished.measurement.evidence, 0), _MOST_TRUST)
        if self._evidence < (_CONFIRMED_AGAIN if self._trust else _CONFIRMED):
            too_many = len(self._unconfirmed) > _MOST_UNCONFIRMED
            return [Detection(self._unconfirmed.pop(0).segment)] if too_many else []
        confirmed, self._unconfirmed, self._evidence = self._unconfirmed, [], 0.0
        self.sight, self._settled_at = Sight.READING, finished.until
        while self._held and self._held[0].time <= finished.until:
            self._held.popleft()
        return self._calibration.detections(confirmed)
