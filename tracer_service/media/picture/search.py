"""Finding a pirate's position in the programme, when neither the delay nor the placement is known.

1. Tiny copies of the pirate's pictures and of the key frames give a pair that looks alike.
2. That pair gives a placement.
3. With the placement, every key frame that looks like one of the pictures suggests a delay.
4. The mark confirms the delay. A replay or a still scene matches at several delays, but each segment has its own mark.

Most pirates show the whole picture, so steps 3 and 4 are first tried briefly with that placement.
"""

import math
from collections import deque
from collections.abc import Iterator, Sequence
from enum import IntEnum

import numpy as np

from tracer_service.media.picture import geometry, placing
from tracer_service.media.picture.follower import Follower, Lock
from tracer_service.media.picture.key_frames import SAME_OUTLINE, KeyFrames, Likeness
from tracer_service.media.picture.planes import Image
from tracer_service.media.picture.programme import PiratePicture, Programme, thumbnail

# Thresholds on the share of the detail that a placement matches: worth refining, worth trying, and good enough to stop.
_ROUGH_PLACEMENT, _FAIR_PLACEMENT, _GOOD_PLACEMENT = 0.15, 0.4, 0.75
_REFINING_PAIRS, _APART_SECONDS = 4, 0.5
_LEAST_LIKENESS = 0.5
# Outlines that are worth trying if nothing better is found, and that are too alike for chance.
_FAINT_OUTLINE, _SURE_OUTLINE = 0.62, 0.85
# Limits on the work of one search. The next search continues with the delays that were not tried.
_PAIRS, _TRIALS, _MOST_PICTURES, _LOCATED_PICTURES = 2, 8, 24, 4
# If only some key frames are used, the one picture that shows each must not be left out.
_MOST_PICTURES_IF_SAMPLED = 96
# The log-likelihood ratios for the mark at which a delay is accepted, and rejected.
_ACCEPTED, _REFUTED = 14.0, -3.0
# If one variant of a segment happens to be encoded better, even an unmarked copy is nearer to it. So unless a segment's
# ratio is beyond such chance, it counts for no more than half of what is needed.
_BEYOND_CHANCE = 28.0
_SAME_OFFSET_SECONDS, _PINNING_SECONDS = 0.15, 0.9
# A stream that looks like every key frame suggests new delays for as long as it runs.
_MOST_REFUTED = 4096
# Delays near the last known one are tried earlier, by adding up to this bonus to their similarity.
_NEARBY_BONUS, _NEARBY_SECONDS = 0.1, 30.0


class Seen(IntEnum):
    """How far a search got."""

    NOTHING = 0
    # A picture has the outline of a key frame, which may be chance.
    RESEMBLANCE = 1
    PROGRAMME = 2
    ALIGNED = 3


class Search:
    def __init__(self, programme: Programme) -> None:
        self._programme, self._key_frames, self._most_pictures = programme, KeyFrames(programme), _MOST_PICTURES
        self._refuted: deque[float] = deque(maxlen=_MOST_REFUTED)
        self._best_rough: Image | None = None
        # The last placement that was worth trying.
        self.placement: Image | None = None
        # How far the last search got, and whether it left delays untried.
        self.seen, self.has_more = Seen.NOTHING, False

    def find(
        self,
        pictures: Sequence[PiratePicture],
        held: Sequence[PiratePicture],
        last: Lock | None,
        likely_offset: float,
        step: int = 1,
    ) -> Lock | None:
        """Return the pirate's position, or None if it is not found.

        `pictures` are the most recent of the `held` ones. `last` is the pirate's position before they were lost.
        Only one key frame in `step` is used.
        """
        self._key_frames = KeyFrames(self._programme, step)
        self._most_pictures = _MOST_PICTURES if step == 1 else _MOST_PICTURES_IF_SAMPLED
        self.seen, self.has_more = Seen.NOTHING, False
        if not last and (lock := self._as_whole_picture(pictures, likely_offset)):
            self.placement = lock.placement
            return lock
        for placement in self._placements(pictures, last):
            self.placement = placement
            tried: list[float] = []
            for pair in self._alike(pictures, placement, likely_offset):
                if _is_among(_offset(pair), [*self._refuted, *tried]):
                    continue
                if len(tried) >= _TRIALS:
                    self.has_more = True
                    break
                rough = Lock(_offset(pair), placement, last.rendition if last else None)
                # The picture need not show the key frame itself, so look for it in the frames around.
                pinned = Follower(self._programme, rough).pinned(pair.picture, _PINNING_SECONDS)
                is_new = not _is_among(pinned.offset, [*self._refuted, *tried])
                tried.append(rough.offset)
                if is_new and (lock := self._trial(pictures, held, pinned)):
                    self._refuted.clear()
                    return lock
                self._refuted.append(rough.offset)
        if not self.has_more:
            # A poor placement may have ruled out the right delay, so allow all delays to be tried again.
            self._refuted.clear()
        return None

    def _alike(self, pictures: Sequence[PiratePicture], placement: Image, likely_offset: float) -> list[Likeness]:
        alike = (each for each in self._key_frames.with_placement(pictures, placement) if each.score > _LEAST_LIKENESS)
        return sorted(alike, key=lambda each: -each.score - _bonus(_offset(each) - likely_offset))

    def _as_whole_picture(self, pictures: Sequence[PiratePicture], likely_offset: float) -> Lock | None:
        """Search as if the pirate showed the whole picture.

        A delay that fails here is not ruled out, because the placement may be the cause.
        """
        tried: list[float] = []
        for pair in self._alike(pictures, np.eye(3), likely_offset)[:_TRIALS]:
            if _is_among(_offset(pair), tried):
                continue
            follower = Follower(self._programme, Lock(_offset(pair), pair.placement))
            if (pinned := follower.pinned_as_it_lies(pair.picture, _PINNING_SECONDS)) is None:
                continue
            if not _is_among(pinned.offset, tried):
                tried.append(pinned.offset)
                evidence, followed = self._evidence(pictures, pinned)
                if evidence >= _ACCEPTED:
                    return followed
        return None

    def _saw(self, seen: Seen, is_so: bool = True) -> None:
        if is_so:
            self.seen = max(self.seen, seen)

    def _placements(self, pictures: Sequence[PiratePicture], last: Lock | None) -> Iterator[Image]:
        if last:
            yield last.placement
        rough: list[tuple[Image, float]] = []
        for pair in self._pairs(pictures):
            if (original := self._programme.key_frame(pair.segment)) is None:
                continue
            placement, quality = placing.fitted(pair.picture.planes, original, pair.placement)
            if quality > _GOOD_PLACEMENT:
                self._saw(Seen.PROGRAMME)
                yield placement
                return
            if quality > _ROUGH_PLACEMENT:
                rough.append((placement, quality))
        starts = [each for each, _ in sorted(rough, key=_quality)[-_PAIRS:]]
        rough += [self._refined(pictures, each) for each in (*starts, self._best_rough) if each is not None]
        placement, quality = max(rough, key=_quality, default=(np.eye(3), 0.0))
        self._best_rough = placement if quality > _ROUGH_PLACEMENT else None
        if quality > (_ROUGH_PLACEMENT if self.seen >= Seen.PROGRAMME else _FAIR_PLACEMENT):
            yield placement

    def _pairs(self, pictures: Sequence[PiratePicture]) -> Iterator[Likeness]:
        """Yield pairs of a picture and a key frame that look alike. The cheapest method comes first."""
        alike = self._key_frames.with_any_placement(_spread(pictures, self._most_pictures))
        self._saw(Seen.RESEMBLANCE, any(each.score > SAME_OUTLINE for each in alike))
        self._saw(Seen.PROGRAMME, any(each.score > _SURE_OUTLINE for each in alike))
        outlined = _apart([each for each in alike if each.score > _FAINT_OUTLINE], _PAIRS)
        yield from (each for each in outlined if each.score > SAME_OUTLINE)
        located = [each for one in _spread(pictures, _LOCATED_PICTURES) for each in self._key_frames.by_landmarks(one)]
        self._saw(Seen.PROGRAMME, bool(located))
        yield from _apart(sorted(located, key=lambda each: -each.score), _PAIRS)
        yield from (each for each in outlined if each.score <= SAME_OUTLINE and not located)

    def _refined(self, pictures: Sequence[PiratePicture], placement: Image) -> tuple[Image, float]:
        """Alternately match frames and refit the placement, because the first pair may show different moments."""
        size, quality = self._programme.size, 0.0
        for _ in range(2):
            pairs = []
            for each in _apart(self._key_frames.with_placement(pictures, placement), _REFINING_PAIRS):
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

    def _trial(self, pictures: Sequence[PiratePicture], held: Sequence[PiratePicture], lock: Lock) -> Lock | None:
        evidence, followed = self._evidence(pictures, lock)
        if evidence <= 0:
            self._refuted.append(lock.offset)
        elif evidence < _ACCEPTED and len(held) > len(pictures):
            # A faint mark needs more segments than the recent pictures cover.
            evidence, followed = self._evidence(held, lock)
        return followed if evidence >= _ACCEPTED else None

    def _evidence(self, pictures: Sequence[PiratePicture], lock: Lock) -> tuple[float, Lock]:
        """Compare the pictures with the originals at the position `lock`, until it is accepted or rejected.

        Return the log-likelihood ratio that the mark is there, and the position as refined by those pictures.
        """
        follower, evidence = Follower(self._programme, lock), 0.0
        for picture in [*pictures, None]:
            if finished := follower.add(picture) if picture else follower.finish():
                self._saw(Seen.ALIGNED if follower.is_holding else Seen.PROGRAMME)
                own = finished.measurement.evidence_if_mixed
                evidence += own if own > _BEYOND_CHANCE else min(own, _ACCEPTED / 2)
            if not _REFUTED < evidence < _ACCEPTED:
                break
        return evidence, follower.lock


def _spread(pictures: Sequence[PiratePicture], most: int) -> Sequence[PiratePicture]:
    return pictures[:: math.ceil(len(pictures) / most)]


def _apart(alike: list[Likeness], count: int) -> list[Likeness]:
    """Return the best pairs from different moments.

    With only one moment, a moving object could pass for a different placement.
    """
    chosen: list[Likeness] = []
    for each in alike:
        if len(chosen) < count and all(
            abs(each.picture.time - other.picture.time) > _APART_SECONDS for other in chosen
        ):
            chosen.append(each)
    return chosen


def _is_among(offset: float, others: Sequence[float]) -> bool:
    return any(abs(offset - other) < _SAME_OFFSET_SECONDS for other in others)


def _quality(found: tuple[Image, float]) -> float:
    return found[1]


def _offset(likeness: Likeness) -> float:
    return likeness.segment.start - likeness.picture.time


def _bonus(seconds_away: float) -> float:
    return _NEARBY_BONUS / (1 + abs(seconds_away) / _NEARBY_SECONDS)
