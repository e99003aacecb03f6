"""Telling where a stream is from segment numbers of which a few may be wrong."""

import numpy as np

from tracer_service.tracing.kernels.arrays import Ints

# Numbers that lie further apart than this are not taken for neighbours in one stream.
LARGEST_GAP = 1000
# A feed's position is judged from this many segments, and believed within this distance of their median.
RECENT = 9
_SCATTER = 64


def position(segments: Ints) -> int:
    """The last of `segments`, which are in order of arrival, that is no stray; -1 if there is none."""
    recent: list[int] = segments[-RECENT:].tolist()
    if not recent:
        return -1
    median = sorted(recent)[(len(recent) - 1) // 2]
    return next(segment for segment in reversed(recent) if abs(segment - median) <= _SCATTER)


def furthest(start: int, segments: Ints) -> int:
    """The highest segment that can be reached from `start` without crossing an implausible gap."""
    ahead = np.union1d([start], segments[segments > start])
    gaps = np.flatnonzero(np.diff(ahead) > LARGEST_GAP)
    return int(ahead[gaps[0] if len(gaps) else -1])
