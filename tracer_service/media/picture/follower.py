"""Tracking a pirate's position in the programme, frame by frame, once it is roughly known."""

from bisect import bisect_right
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from tracer_service.media.picture import comparison
from tracer_service.media.picture.geometry import Geometry
from tracer_service.media.picture.measurement import Measurement
from tracer_service.media.picture.planes import Image, Planes
from tracer_service.media.picture.programme import BLOCK, PiratePicture, Programme, Segment, thumbnail

# A matching frame is searched for this far either side of the time that the pirate's clock predicts.
_REACH_SECONDS = 0.26
# The originals are decoded this far ahead, on another core, so that the reader catches up with a backlog sooner.
_AHEAD_SECONDS = 0.7
_LEAST_SIMILARITY = 0.6
# Among similar frames, prefer the one nearest the predicted time. The cost of a frame at the limit of the search is
# raised by this share.
_CLOCK_PREFERENCE = 0.5
# Each match corrects the offset by this share of its error, which follows a drifting clock and smooths out jitter.
_OFFSET_STEP = 0.3
# Added to a thumbnail's variance, so that two flat pictures count as alike.
_FLAT = 0.3
# Another rendition is tried at this interval, in segments. It is adopted if it shows the mark more clearly by this
# factor.
_RENDITION_INTERVAL, _CLEARER = 16, 1.3
# Above this log-likelihood ratio for the mark, one picture is enough to rule out another rendition.
_CLEAR_EVIDENCE = 14.0


@dataclass(frozen=True)
class Lock:
    """A pirate's alignment with the programme, in time and in space."""

    # The programme's time minus the pirate's.
    offset: float
    placement: Image
    rendition: str | None = None


@dataclass(frozen=True)
class Finished:
    measurement: Measurement
    # The pirate's time at the last picture of the segment.
    until: float


class Follower:
    def __init__(self, programme: Programme, lock: Lock) -> None:
        self._programme, self._offset, self._rendition = programme, lock.offset, lock.rendition
        self._geometry = Geometry(lock.placement, programme.size)
        # The pirate's time at the last picture that matched.
        self.matched_at: float | None = None
        self._last_match: tuple[Planes, Segment, float] | None = None
        self._segment: Segment | None = None
        # The current segment's pictures, aligned with the programme, by their time in the segment.
        self._pictures: dict[float, Planes] = {}
        # The result of `comparison.mark_in` for each picture that could be compared, in order of arrival.
        self._sums: dict[float, Image] = {}
        self._segments_read = self._renditions_tried = 0

    @property
    def lock(self) -> Lock:
        return Lock(self._offset, self._geometry.placement, self._rendition)

    def last_match(self) -> tuple[Planes, Planes] | None:
        """Return the last pirate picture that matched, and the original frame that it shows."""
        if not self._last_match:
            return None
        picture, segment, time = self._last_match
        decoded = self._programme.decoded(segment, self._rendition_of(segment), 0)
        return (picture, decoded.at(time)) if decoded else None

    def add(self, picture: PiratePicture) -> Finished | None:
        """Match and measure a picture. If it is past the end of the current segment, return that segment's result."""
        expected, laid_over = picture.time + self._offset, self._geometry.planes(picture.planes)
        match = self._match(laid_over.y, expected)
        if match is None:
            return self.finish() if self._segment and expected > self._segment.end + _REACH_SECONDS else None
        segment, time = match
        finished = self.finish() if self._segment and segment.number != self._segment.number else None
        self._offset += _OFFSET_STEP * (segment.start + time - expected)
        if finished and finished.measurement.evidence > 0:
            for later in self._segments_between(segment.end, segment.end + _AHEAD_SECONDS):
                self._programme.expect(later, self._rendition_of(later))
        self._segment, self.matched_at, self._last_match = segment, picture.time, (picture.planes, segment, time)
        # A frozen picture matches the same frame again. Skip it, because it adds no evidence.
        if time not in self._pictures:
            self._pictures[time] = laid_over
            if (sums := self._compare(segment, self._rendition_of(segment), time, learn=True)) is not None:
                self._sums[time] = sums
        return finished

    def finish(self) -> Finished | None:
        """End the current segment, and return its result if any picture of it was measured."""
        segment, finished = self._segment, None
        if segment and self._sums and self.matched_at is not None:
            measured = Measurement.from_sums(segment.number, np.sum(list(self._sums.values()), axis=0))
            finished = Finished(self._in_best_rendition(segment, measured), self.matched_at)
        self._segment, self._sums, self._pictures = None, {}, {}
        return finished

    def _rendition_of(self, segment: Segment) -> str:
        return self._rendition if self._rendition in segment.renditions else segment.renditions[0]

    def _segments_between(self, start: float, end: float) -> Sequence[Segment]:
        segments = self._programme.segments
        first = bisect_right(segments, start, key=lambda each: each.end)
        return segments[first : bisect_right(segments, end, key=lambda each: each.start)]

    def _match(self, luma: Image, expected: float) -> tuple[Segment, float] | None:
        """Find the original frame that the picture shows. Return its segment and its time within that segment."""
        scale = BLOCK // 4
        weights = self._geometry.usable.repeat(scale, axis=0).repeat(scale, axis=1).ravel()
        if weights.mean() < 0.05:
            return None
        seen, flat = thumbnail(luma, self._programme.size) * weights, _FLAT * weights.sum()
        best, least = None, np.inf
        for segment in self._segments_between(expected - _REACH_SECONDS, expected + _REACH_SECONDS):
            if not (decoded := self._programme.decoded(segment, self._rendition_of(segment), 0)):
                continue
            late = (segment.start + decoded.times - expected) / _REACH_SECONDS
            near = slice(*late.searchsorted([-1, 1]))
            frames = decoded.thumbnails[near]
            similarity = (frames @ seen + flat) / np.sqrt((frames**2 @ weights + flat) * (seen @ seen + flat))
            costs = (1.0001 - similarity) * (1 + _CLOCK_PREFERENCE * np.abs(late[near]))
            if len(costs) and costs.min() < least and similarity[costs.argmin()] >= _LEAST_SIMILARITY:
                best, least = (segment, float(decoded.times[near][costs.argmin()])), costs.min()
        return best

    def _compare(self, segment: Segment, rendition: str, time: float, learn: bool = False) -> Image | None:
        decoded = [self._programme.decoded(segment, rendition, symbol) for symbol in range(self._programme.variants)]
        if not all(decoded):
            return None
        return self._mark_in(self._pictures[time], [each.at(time) for each in decoded if each], learn)

    def _mark_in(self, pirate: Planes, variants: Sequence[Planes], learn: bool = False) -> Image:
        coarse = comparison.coarse_fit(pirate.y, *(each.y for each in variants))
        sums = comparison.mark_in(pirate, variants, coarse) * self._geometry.matching(coarse)
        if learn:
            self._geometry.learn([coarse])
        return np.asarray(sums)

    def _in_best_rendition(self, segment: Segment, measured: Measurement) -> Measurement:
        """Sometimes measure against another rendition too, and return the clearer measurement.

        The mark is clearest against the rendition that the pirate took, because the copy also contains that encode's
        rounding.
        """
        self._segments_read += 1
        current, count = self._rendition_of(segment), len(segment.renditions)
        in_doubt = self._segments_read < count or measured.evidence < _CLEAR_EVIDENCE
        is_due = self._segments_read < count or not self._segments_read % _RENDITION_INTERVAL
        if count == 1 or not (is_due or measured.evidence < 0):
            return measured
        others = [each for each in segment.renditions if each != current]
        other = others[self._renditions_tried % len(others)]
        self._renditions_tried += 1
        if not in_doubt and not self._starts_clearer(segment, other):
            return measured
        sums = [found for time in self._pictures if (found := self._compare(segment, other, time)) is not None]
        rival = Measurement.from_sums(segment.number, np.sum(sums, axis=0)) if sums else measured
        if rival.evidence > 0 and rival.clarity > _CLEARER * measured.clarity:
            self._rendition = other
            return rival
        return measured

    def _starts_clearer(self, segment: Segment, rendition: str) -> bool:
        """Return whether `rendition` shows the mark more clearly in the segment's first picture.

        Only one picture is compared, because a large rendition costs several times more to decode.
        """
        time = min(self._sums)
        frames = [self._programme.frame(segment, rendition, each, time) for each in range(self._programme.variants)]
        if not all(frames):
            return False
        rival = Measurement.from_sums(segment.number, self._mark_in(self._pictures[time], [*filter(None, frames)]))
        return rival.clarity > Measurement.from_sums(segment.number, self._sums[time]).clarity
