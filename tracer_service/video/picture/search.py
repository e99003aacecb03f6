"""Finding a pirate in the programme, with nothing known of the delay or the geometry.

1. Tiny copies of the pirate's pictures and of the key frames give a pair that looks alike.
2. That pair gives a placement.
3. With the placement, every key frame that looks like one of the pictures suggests a delay.
4. The mark decides. A replay or a still scene looks the same at several delays, but each segment has its own mark.
"""

import math
from collections.abc import Iterator, Sequence

from tracer_service.video.picture import placing
from tracer_service.video.picture.follower import Follower, Lock
from tracer_service.video.picture.key_frames import KeyFrames, Likeness
from tracer_service.video.picture.planes import Image
from tracer_service.video.picture.programme import PiratePicture, Programme

# Shares of the detail that a placement matches: enough to try it, and enough to look no further.
_FAIR_PLACEMENT, _GOOD_PLACEMENT = 0.4, 0.75
_LEAST_LIKENESS = 0.6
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
        pairs = {each.segment: each for each in reversed(self._key_frames.with_any_placement(few))}
        best, best_quality = None, _FAIR_PLACEMENT
        for pair in sorted(pairs.values(), key=lambda each: -each.score)[:_PAIRS]:
            if (original := self._programme.key_frame(pair.segment)) is None:
                continue
            for placement, quality in placing.placements(pair.picture.planes, original, pair.placement):
                if quality > _GOOD_PLACEMENT:
                    yield placement
                    return
                if quality > best_quality:
                    best, best_quality = placement, quality
        if best is not None:
            yield best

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


def _offset(likeness: Likeness) -> float:
    return likeness.segment.start - likeness.picture.time


def _bonus(seconds_away: float) -> float:
    return _NEARBY_BONUS / (1 + abs(seconds_away) / _NEARBY_SECONDS)
