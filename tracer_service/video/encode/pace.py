"""Comparing the encoder's progress with the clock. The caller gives every time, in seconds."""

from collections import deque

# Live sources arrive in bursts and their clocks differ a little from ours, so they may run ahead by this much.
_BURST_SECONDS, _FASTEST_CLOCK = 5.0, 1.01
# A source counts as lost once the output is this far behind the clock with nothing to encode.
_PATIENCE_SECONDS = 2.0
_SPEED_WINDOW_SECONDS = 10.0


class Pace:
    def __init__(self, now: float, is_file: bool) -> None:
        self._began, self._is_file = now, is_file
        self._recent: deque[tuple[float, float]] = deque([(now, 0.0)])

    def wait_before(self, position: float, now: float) -> float:
        """How long to wait so that the output is not written faster than it plays."""
        elapsed = now - self._began
        return max(position - (elapsed if self._is_file else _BURST_SECONDS + _FASTEST_CLOCK * elapsed), 0)

    def lag(self, position: float, now: float) -> float:
        return now - self._began - position

    def is_starved(self, position: float, last_arrival: float, now: float) -> bool:
        return not self._is_file and min(self.lag(position, now), now - last_arrival) > _PATIENCE_SECONDS

    def speed(self, position: float, now: float) -> float:
        """Seconds of video for each second of the clock, lately."""
        self._recent.append((now, position))
        while len(self._recent) > 2 and now - self._recent[1][0] > _SPEED_WINDOW_SECONDS:
            self._recent.popleft()
        then, earlier = self._recent[0]
        return (position - earlier) / max(now - then, 1e-3)
