"""Finding a pirate in the programme, with nothing known of the delay or the geometry.

1. Tiny copies of the pirate's pictures and of the key frames give a pair that looks alike.
2. That pair gives a placement.
3. With the placement, every key frame that looks like one of the pictures suggests a delay.
4. The mark decides. A replay or a still scene looks the same at several delays, but each segment has its own mark.
"""

import math
from collections.abc import Iterator, Sequence

import numpy as np

from tracer_service.video.picture import geometry, placing
from tracer_service.video.picture.follower import Follower, Lock
from tracer_service.video.picture.key_frames import KeyFrames, Likeness
from tracer_service.video.picture.planes import Image
from tracer_service.video.picture.programme import PiratePicture, Programme, thumbnail

# Shares of the detail that a placement matches: enough to improve on it, to try it, and to look no further.
_ROUGH_PLACEMENT, _FAIR_PLACEMENT, _GOOD_PLACEMENT = 0.15, 0.4, 0.75
_POLISHING_PAIRS, _APART_SECONDS = 4, 0.5
_LEAST_LIKENESS = 0.5
# The work that one search may do. The next search goes on with the delays that are left.
_PAIRS, _TRIALS, _MOST_PICTURES = 2, 8, 24
# The mark's log-likelihood ratio at which a delay is accepted, and given up.
_ACCEPTED, _REFUTED = 14.0, -3.0
_SAME_OFFSET_SECONDS = 0.15
# Delays near the last known one are tried earlier, as if they were this much more alike.
_NEARBY_BONUS, _NEARBY_SECONDS = 0.1, 30.0


class Search:
    def __init__(self, programme: Programme) -> None:
        self._programme, self._key_frames = programme, KeyFrames(programme)
        self._refuted: list[float] = []
        self._best_rough: Image | None = None
        # Whether the last search saw the programme's pictures, and whether it left delays untried.
        self.saw_programme = self.has_more = False

    def find(self, pictures: Sequence[PiratePicture], last: Lock | None, likely_offset: float) -> Lock | None:
        """`last` is where the pirate was before they were lost."""
        self.saw_programme = self.has_more = False
        for placement in self._placements(pictures, last):
            alike = [
                each for each in self._key_frames.with_placement(pictures, placement) if each.score > _LEAST_LIKENESS
            ]
            alike.sort(key=lambda each: -each.score - _bonus(_offset(each) - likely_offset))
            tried: list[float] = []
            for offset in map(_offset, alike):
                if any(abs(offset - other) < _SAME_OFFSET_SECONDS for other in (*self._refuted, *tried)):
                    continue
                if len(tried) == _TRIALS:
                    self.has_more = True
                    break
                tried.append(offset)
                if lock := self._trial(pictures, Lock(offset, placement, last.rendition if last else None)):
                    self._refuted = []
                    return lock
        if not self.has_more:
            # A poor placement may have refuted the right delay, so all of them get another turn.
            self._refuted = []
        return None

    def _placements(self, pictures: Sequence[PiratePicture], last: Lock | None) -> Iterator[Image]:
        if last:
            yield last.placement
        few = pictures[:: math.ceil(len(pictures) / _MOST_PICTURES)]
        rough = [] if self._best_rough is None else [self._polished(pictures, self._best_rough)]
        for pair in _apart(self._key_frames.with_any_placement(few), _PAIRS):
            if (original := self._programme.key_frame(pair.segment)) is None:
                continue
            found = []
            for placement, quality in placing.placements(pair.picture.planes, original, pair.placement):
                if quality > _GOOD_PLACEMENT:
                    yield placement
                    return
                found.append((placement, quality))
            if found and (best := max(found, key=_quality))[1] > _ROUGH_PLACEMENT:
                rough.append(self._polished(pictures, best[0]))
        placement, quality = max(rough, key=_quality, default=(np.eye(3), 0.0))
        self._best_rough = placement if quality > _ROUGH_PLACEMENT else None
        if quality > _FAIR_PLACEMENT:
            yield placement

    def _polished(self, pictures: Sequence[PiratePicture], placement: Image) -> tuple[Image, float]:
        """The first pair may be of different moments, so pairs and placement are improved in turn."""
        size, quality = self._programme.size, 0.0
        for _ in range(2):
            pairs = []
            for each in _apart(self._key_frames.with_placement(pictures, placement), _POLISHING_PAIRS):
                if decoded := self._programme.decoded(each.segment, each.segment.renditions[-1], 0):
                    seen = thumbnail(geometry.laid_over(each.picture.planes.y, placement, size), size)
                    likeness = decoded.thumbnails @ seen / (np.linalg.norm(decoded.thumbnails, axis=1) + 1)
                    pairs.append((each.picture.planes, decoded.at(decoded.times[likeness.argmax()]).y))
            if not pairs:
                break
            placement, quality = placing.fitted_to_all(pairs, placement)
            if not geometry.is_plausible(placement):
                return placement, 0.0
        return placement, quality

    def _trial(self, pictures: Sequence[PiratePicture], lock: Lock) -> Lock | None:
        follower, evidence = Follower(self._programme, lock), 0.0
        for picture in [*pictures, None]:
            if finished := follower.add(picture) if picture else follower.finish():
                self.saw_programme = True
                evidence += finished.measurement.evidence
            if evidence >= _ACCEPTED:
                return follower.lock
            if evidence <= _REFUTED:
                break
        if evidence <= 0:
            self._refuted.append(lock.offset)
        return None


def _apart(alike: list[Likeness], count: int) -> list[Likeness]:
    """The best pairs of different moments. One moment cannot tell a moving object from a different placement."""
    chosen: list[Likeness] = []
    for each in alike:
        if len(chosen) < count and all(
            abs(each.picture.time - other.picture.time) > _APART_SECONDS for other in chosen
        ):
            chosen.append(each)
    return chosen


def _quality(found: tuple[Image, float]) -> float:
    return found[1]


def _offset(likeness: Likeness) -> float:
    return likeness.segment.start - likeness.picture.time


def _bonus(seconds_away: float) -> float:
    return _NEARBY_BONUS / (1 + abs(seconds_away) / _NEARBY_SECONDS)
