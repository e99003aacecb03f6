"""Tracking a pirate's position in the programme, frame by frame, once it is roughly known."""

from collections import deque
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from tracer_service.media.picture import comparison, frame_choice
from tracer_service.media.picture.aligner import Aligner
from tracer_service.media.picture.frame_choice import Candidate
from tracer_service.media.picture.geometry import Geometry, matching
from tracer_service.media.picture.measurement import Measurement
from tracer_service.media.picture.planes import Image, Planes
from tracer_service.media.picture.programme import PiratePicture, Programme, Segment

# A matching frame is searched for this far either side of the time that the pirate's clock predicts.
_REACH_SECONDS = 0.26
# The originals are decoded this far ahead, on another core, so that the reader catches up with a backlog sooner.
_AHEAD_SECONDS = 0.7
# Each match corrects the offset by this share of its error, which follows a drifting clock and smooths out jitter.
_OFFSET_STEP = 0.3
# Another rendition is tried at this interval, in segments. It is adopted if it shows the mark more clearly by this
# factor.
_RENDITION_INTERVAL, _CLEARER = 16, 1.3
# Above this log-likelihood ratio for the mark, one picture is enough to rule out another rendition.
_CLEAR_EVIDENCE = 14.0
_JUDGED_PICTURES = 7
# Fine luma and colour cost the most and add the least, so they are measured in only one of this many pictures.
_FULL_INTERVAL = 3


@dataclass(frozen=True)
class Lock:
    """A pirate's alignment with the programme, in time and in space."""

    # The programme's time minus the pirate's.
    offset: float
    placement: Image
    rendition: str | None = None
    bend: Image | None = None


@dataclass(frozen=True)
class Finished:
    measurement: Measurement
    # The pirate's time at the last picture of the segment.
    until: float
    # Whether its pictures may belong to another segment: because fewer than two were aligned closely, or because it is
    # the first, when the offset has not settled.
    is_doubtful: bool


class Follower:
    def __init__(self, programme: Programme, lock: Lock) -> None:
        self._programme, self._offset, self._rendition = programme, lock.offset, lock.rendition
        self._aligner = Aligner(Geometry(lock.placement, programme.size, lock.bend), self._variants_of)
        # For the latest pictures: whether each was aligned closely.
        self._close: deque[bool] = deque(maxlen=_JUDGED_PICTURES)
        self._last_match: tuple[PiratePicture, Segment, float] | None = None
        self._segment: Segment | None = None
        # The current segment's pictures, aligned with the programme, and their usable blocks, by their time.
        self._pictures: dict[float, tuple[Sequence[Image], Image]] = {}
        # The result of `comparison.mark_in` for each of them, in order of arrival.
        self._sums: dict[float, Image] = {}
        self._segments_read = self._renditions_tried = self._close_pictures = 0

    @property
    def lock(self) -> Lock:
        geometry = self._aligner.geometry
        return Lock(self._offset, geometry.placement, self._rendition, geometry.bend)

    @property
    def is_holding(self) -> bool:
        """Whether most of the latest pictures were aligned closely enough to show a mark."""
        return 2 * sum(self._close) > len(self._close)

    def pinned(self, picture: PiratePicture, reach: float) -> Lock:
        """Return the position that one picture gives, if the offset may be wrong by up to `reach` seconds."""
        if aligned := self._aligner.align_afresh(picture.planes, self._frames_near(picture, reach)):
            self._offset = aligned.frame.segment.start + aligned.frame.time - picture.time
        return self.lock

    def pinned_as_it_lies(self, picture: PiratePicture, reach: float) -> Lock | None:
        """A much cheaper `pinned`, which returns None unless the picture fits a frame with the present placement."""
        if not (aligned := self._aligner.align_if_steady(picture.planes, self._frames_near(picture, reach))):
            return None
        self._offset = aligned.frame.segment.start + aligned.frame.time - picture.time
        return self.lock

    @property
    def last_matched(self) -> PiratePicture | None:
        return self._last_match[0] if self._last_match else None

    def last_match(self) -> tuple[Planes, Planes] | None:
        """Return the last pirate picture that matched, and the original frame that it shows."""
        if not self._last_match:
            return None
        picture, segment, time = self._last_match
        decoded = self._programme.decoded(segment, self._rendition_of(segment), 0)
        return (picture.planes, decoded.at(time)) if decoded else None

    def add(self, picture: PiratePicture) -> Finished | None:
        """Match and measure a picture. If it is past the end of the current segment, return that segment's result."""
        expected = picture.time + self._offset
        aligned = self._aligner.align(picture.planes, self._frames_near(picture, _REACH_SECONDS))
        self._close.append(bool(aligned and aligned.is_sure))
        if aligned is None:
            return self.finish() if self._segment and expected > self._segment.end + _REACH_SECONDS else None
        segment, time = aligned.frame.segment, aligned.frame.time
        finished = self.finish() if self._segment and segment.number != self._segment.number else None
        self._offset += _OFFSET_STEP * (segment.start + time - expected)
        if finished and finished.measurement.evidence > 0:
            for later in frame_choice.segments_between(self._programme, segment.end, segment.end + _AHEAD_SECONDS):
                self._programme.expect(later, self._rendition_of(later))
        self._segment, self._last_match = segment, (picture, segment, time)
        # A frozen picture matches the same frame again. Skip it, because it adds no evidence.
        if time not in self._pictures:
            geometry = aligned.geometry
            in_full = len(self._pictures) % _FULL_INTERVAL == 0
            planes = geometry.planes(picture.planes, aligned.luma) if in_full else [aligned.luma]
            self._pictures[time] = planes, matching(aligned.fit, geometry.usable)
            self._sums[time] = self._mark_in(time, aligned.variants)
            self._close_pictures += aligned.is_sure
            geometry.learn([aligned.fit])
        return finished

    def finish(self) -> Finished | None:
        """End the current segment, and return its result if any picture of it was measured."""
        segment, finished = self._segment, None
        if segment and self._sums and self.last_matched:
            measured = Measurement.from_sums(segment.number, np.sum(list(self._sums.values()), axis=0))
            is_doubtful = self._close_pictures < 2 or not self._segments_read
            finished = Finished(self._in_best_rendition(segment, measured), self.last_matched.time, is_doubtful)
        self._segment, self._sums, self._pictures, self._close_pictures = None, {}, {}, 0
        return finished

    def _rendition_of(self, segment: Segment) -> str:
        return self._rendition if self._rendition in segment.renditions else segment.renditions[0]

    def _frames_near(self, picture: PiratePicture, reach: float) -> list[Candidate]:
        return frame_choice.around(self._programme, picture.time + self._offset, reach, self._rendition_of)

    def _variants_of(self, frame: Candidate) -> list[Planes] | None:
        return self._variants(frame.segment, self._rendition_of(frame.segment), frame.time)

    def _variants(self, segment: Segment, rendition: str, time: float) -> list[Planes] | None:
        decoded = [self._programme.decoded(segment, rendition, symbol) for symbol in range(self._programme.variants)]
        return [each.at(time) for each in decoded if each] if all(decoded) else None

    def _mark_in(self, time: float, variants: Sequence[Planes]) -> Image:
        pirate, usable = self._pictures[time]
        return np.asarray(comparison.mark_in(pirate, variants) * usable)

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
        sums = [self._mark_in(at, frames) for at in self._pictures if (frames := self._variants(segment, other, at))]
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
        rival = Measurement.from_sums(segment.number, self._mark_in(time, [*filter(None, frames)]))
        return rival.clarity > Measurement.from_sums(segment.number, self._sums[time]).clarity
