"""The original frames that a pirate's picture may show, and how well each fits it."""

from bisect import bisect_right
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from tracer_service.media.picture.planes import Image
from tracer_service.media.picture.programme import BLOCK, Programme, Segment, thumbnail

# Among similar frames, prefer the one nearest the predicted time. The cost of a frame at the limit of the search is
# raised by this share.
_CLOCK_PREFERENCE = 0.5
# Added to a thumbnail's variance, so that two flat pictures count as alike.
_FLAT = 0.3


class Candidate(NamedTuple):
    segment: Segment
    # In seconds from the segment's start.
    time: float
    thumbnail: Image
    # From 0 at the predicted time to 1 at the limit of the search.
    lateness: float

    def cost(self, similarity: float) -> float:
        return (1.0001 - similarity) * (1 + _CLOCK_PREFERENCE * self.lateness)


def segments_between(programme: Programme, start: float, end: float) -> Sequence[Segment]:
    segments = programme.segments
    first = bisect_right(segments, start, key=lambda each: each.end)
    return segments[first : bisect_right(segments, end, key=lambda each: each.start)]


def around(programme: Programme, time: float, reach: float, rendition: Callable[[Segment], str]) -> list[Candidate]:
    """Return the frames within `reach` seconds of a time on the programme's clock, in order."""
    found = []
    for segment in segments_between(programme, time - reach, time + reach):
        if decoded := programme.decoded(segment, rendition(segment), 0):
            late = (segment.start + decoded.times - time) / reach
            for at in range(*late.searchsorted([-1, 1])):
                found.append(Candidate(segment, float(decoded.times[at]), decoded.thumbnails[at], abs(float(late[at]))))
    return found


def best(luma: Image, candidates: Sequence[Candidate], usable: Image) -> tuple[Candidate, float]:
    """Return the frame that fits a picture best as it lies, and their similarity."""
    weights = usable.repeat(BLOCK // 4, axis=0).repeat(BLOCK // 4, axis=1).ravel()
    seen = thumbnail(luma, (luma.shape[1], luma.shape[0]))
    scores = similarities(np.stack([each.thumbnail for each in candidates]), seen, weights).tolist()
    return min(zip(candidates, scores, strict=True), key=lambda each: each[0].cost(each[1]))


def similarities(frames: Image, seen: Image, weights: Image) -> Image:
    seen, flat = seen * weights, _FLAT * weights.sum() + 1e-6
    return np.asarray((frames @ seen + flat) / np.sqrt((frames**2 @ weights + flat) * (seen @ seen + flat)))
