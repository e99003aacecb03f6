"""The decoder's side of attention.py: measuring its backlog, and choosing the frames that an order asks for."""

import time
from collections.abc import Iterator
from contextlib import contextmanager

from tracer_service.watcher.messages import Order
from tracer_service.watcher.playlists import Upcoming

# Fetching also takes CPU time, so the work on a batch counts this many times over.
_WORK_FACTOR = 1.5
# A short spell of key frames is enough to get back under the watcher's limit.
_MOST_BACKLOG_SECONDS = 12.0
# A stream with no key frame for this long is decoded in full, or a pirate could escape by sending none.
_LONGEST_KEY_INTERVAL_SECONDS = 12.0
_SLACK_SECONDS = 0.05


class Pacing:
    def __init__(self) -> None:
        self.order: Order | None = None
        # Seconds by which the work has outrun the video lately. Waiting for the pirate's server does not count.
        self.backlog = 0.0
        self._last_batch = time.monotonic()
        # Seconds of video since the last key frame that came, and since the last one that was decoded alone.
        self._since_key = self._since_decoded = 0.0
        self._has_skipped = False
        # When the last segment that was wanted was at the live edge.
        self._wanted_at = time.monotonic()

    def wants_segment(self, segment: Upcoming) -> bool:
        if not segment.newer_seconds:
            # The clock is a floor on the video that has passed, because a playlist may understate its durations.
            self._since_decoded = max(self._since_decoded, time.monotonic() - self._wanted_at)
        if self.order and self.order.is_sample and self._since_decoded + _SLACK_SECONDS < self.order.interval:
            self._since_decoded += max(segment.seconds, _SLACK_SECONDS)
            return False
        self._wanted_at = time.monotonic() - segment.newer_seconds
        return True

    def idle_seconds(self) -> float:
        """How long it is until the next sample is due."""
        return self._wanted_at + self.order.interval - time.monotonic() if self.order and self.order.is_sample else 0.0

    @contextmanager
    def working_on(self, seconds: float) -> Iterator[None]:
        """Measure the work on a batch that holds this much video."""
        began = time.monotonic()
        yield
        ended = time.monotonic()
        # The clock is a floor on the video's length, which a pirate could understate.
        gained = _WORK_FACTOR * (ended - began) - max(seconds, ended - self._last_batch)
        self.backlog, self._last_batch = min(max(self.backlog + gained, 0), _MOST_BACKLOG_SECONDS), ended
        self._since_key += seconds
        self._since_decoded += seconds

    def frames_wanted(self, begins_with_key_frame: bool) -> int | None:
        """How many of a batch's first frames to decode: 0, 1 for its key frame alone, or None for all."""
        if begins_with_key_frame:
            self._since_key, self._has_skipped = 0.0, False
        if not self.order:
            return 0
        # Once a frame has been skipped, those that follow cannot be decoded until the next key frame.
        if not (self.order.key_frames_only or self._has_skipped) or self._since_key > _LONGEST_KEY_INTERVAL_SECONDS:
            return None
        self._has_skipped = True
        if not begins_with_key_frame or self._since_decoded + _SLACK_SECONDS < self.order.interval:
            return 0
        self._since_decoded = 0.0
        return 1
