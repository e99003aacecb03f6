"""The decoder's side of attention.py: measuring its backlog, and choosing the frames that an order asks for."""

import math
import time
from collections.abc import Iterator
from contextlib import contextmanager

from tracer_service.watcher.messages import Order
from tracer_service.watcher.playlists import Upcoming

# Fetching also takes CPU time, so the work on a batch counts this many times over.
_WORK_FACTOR = 1.5
# A short spell of key frames is enough to get back under the watcher's limit.
_MOST_BACKLOG_SECONDS = 12.0
# A stream's key frames are of no use alone if they are further apart than this, or if one gives no picture, as with
# intra refresh. Every frame is then decoded for _NO_SKIPPING_SECONDS, whatever the order.
_LONGEST_KEY_INTERVAL_SECONDS, _NO_SKIPPING_SECONDS = 12.0, 120.0
_SLACK_SECONDS = 0.05


class _Since:
    """The seconds since some frame, measured in two ways.

    `video` adds up the durations that the stream states, which a pirate can understate. `clock` is real time.
    """

    def __init__(self, frame_age: float = 0.0) -> None:
        self.video, self._began = 0.0, time.monotonic() - frame_age

    @property
    def clock(self) -> float:
        return time.monotonic() - self._began


class Pacing:
    def __init__(self) -> None:
        self.order: Order | None = None
        # Seconds by which the work has outrun the video lately. Waiting for the pirate's server does not count.
        self.backlog = 0.0
        self._last_batch = time.monotonic()
        # Since the last key frame that came, and since the last one that was decoded alone.
        self._since_key, self._since_decoded = _Since(), _Since()
        self._has_skipped, self._no_skipping_until = False, -math.inf
        # The seconds by which the present segment is behind the live edge.
        self._age = 0.0

    def wants_segment(self, segment: Upcoming) -> bool:
        self._age = segment.newer_seconds
        if self._skips_segments and not self._is_due:
            self._since_decoded.video += max(segment.seconds, _SLACK_SECONDS)
            # The skipped segment may hold a key frame, so it must not count as time without one.
            self._since_key = _Since()
            return False
        return True

    def idle_seconds(self) -> float:
        """Return the seconds until the next sample is due, or 0 if every segment is wanted."""
        return self.order.interval - self._since_decoded.clock if self.order and self._skips_segments else 0.0

    @contextmanager
    def working_on(self, seconds: float) -> Iterator[None]:
        """Measure the work on a batch that holds this much video."""
        began = time.monotonic()
        yield
        ended = time.monotonic()
        # The clock is a floor on the video's length, which a pirate could understate.
        gained = _WORK_FACTOR * (ended - began) - max(seconds, ended - self._last_batch)
        self.backlog, self._last_batch = min(max(self.backlog + gained, 0), _MOST_BACKLOG_SECONDS), ended
        self._since_key.video += seconds
        self._since_decoded.video += seconds

    def frames_wanted(self, begins_with_key_frame: bool) -> int | None:
        """How many of a batch's first frames to decode: 0, 1 for its key frame alone, or None for all."""
        if begins_with_key_frame:
            self._since_key, self._has_skipped = _Since(), False
        elif max(self._since_key.video, self._since_key.clock) > _LONGEST_KEY_INTERVAL_SECONDS:
            self.stop_skipping()
        if not self.order:
            return 0
        # Once a frame has been skipped, those that follow cannot be decoded until the next key frame.
        if not (self.order.key_frames_only or self._has_skipped) or not self._may_skip:
            return None
        self._has_skipped = True
        if not begins_with_key_frame or not self._is_due:
            return 0
        self._since_decoded = _Since(self._age)
        return 1

    def stop_skipping(self) -> None:
        self._no_skipping_until = time.monotonic() + _NO_SKIPPING_SECONDS

    @property
    def _may_skip(self) -> bool:
        return time.monotonic() >= self._no_skipping_until

    @property
    def _skips_segments(self) -> bool:
        return bool(self.order and self.order.is_sample and self._may_skip)

    @property
    def _is_due(self) -> bool:
        # Behind the live edge, the time since a frame was live includes newer video that has not been reached yet.
        passed = max(self._since_decoded.video, 0.0 if self._age else self._since_decoded.clock)
        return bool(self.order and passed + _SLACK_SECONDS >= self.order.interval)
