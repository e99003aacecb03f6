"""Estimating how far a stream has got from reported segment numbers, a few of which may be wrong."""

import numpy as np

from tracer_service.tracing.kernels.arrays import Ints

# Segment numbers that are further apart than this are assumed not to belong to the same stream.
LARGEST_GAP = 1000
# A feed's position is estimated from its last RECENT numbers. One that is more than _SCATTER from their median is
# ignored as an outlier.
RECENT = 9
_SCATTER = 64


def position(segments: Ints) -> int:
    """The last of `segments` that is not an outlier, or -1 if there are none. They must be in order of arrival."""
    recent: list[int] = segments[-RECENT:].tolist()
    if not recent:
        return -1
    median = sorted(recent)[(len(recent) - 1) // 2]
    return next(segment for segment in reversed(recent) if abs(segment - median) <= _SCATTER)


def furthest(start: int, segments: Ints) -> int:
    """The highest of `segments` that can be reached from `start` with no gap larger than LARGEST_GAP."""
    ahead = np.union1d([start], segments[segments > start])
    gaps = np.flatnonzero(np.diff(ahead) > LARGEST_GAP)
    return int(ahead[gaps[0] if len(gaps) else -1])
