"""Cutting segments and choosing patterns by the input's timestamps, so that encoders of one feed agree on both.

A pattern must never be used for two moments, or a reader could take one for the other, and pirates could learn it.
Timestamps alone repeat, when they wrap or when the sender restarts. So a pattern also depends on the event, on how
often this run has met the same place, and on the minute on the clock. With --once there is no clock to go by, and the
segment's first picture is used instead.
"""

import hashlib
import math
import time
from collections import Counter

from tracer_service.media.picture.planes import Image
from tracer_service.media.transport_stream import TICKS, WRAP

_PERIOD_SECONDS = 60


class Moments:
    def __init__(self, event: str, segment_seconds: float, is_live: bool) -> None:
        self._event, self._ticks, self._is_live = event, round(segment_seconds * TICKS), is_live
        self._uses: Counter[tuple[int, object]] = Counter()
        self._period = -1

    def segment_of(self, seconds: float) -> int:
        # A demuxer counts on past the wrap only if it saw it, so take every timestamp as the stream has it.
        return round(seconds * TICKS) % WRAP // self._ticks

    def new_pattern(self, segment: int, first_luma: Image) -> int:
        """Return the number of the pattern for a segment that begins now."""
        if self._is_live and (period := math.floor(time.time() / _PERIOD_SECONDS)) != self._period:
            self._uses, self._period = Counter(), period
        place = segment, self._period if self._is_live else hashlib.sha256(first_luma[::8, ::8].tobytes()).hexdigest()
        self._uses[place] += 1
        return int.from_bytes(hashlib.sha256(repr((self._event, place, self._uses[place])).encode()).digest()[:8])
