"""Comparing the encoder's progress with the clock. The caller supplies all times, in seconds."""

from collections import deque

# A live source may run ahead of real time by this burst and this clock ratio, because it sends in bursts and its clock
# differs slightly from ours.
_BURST_SECONDS, _FASTEST_CLOCK = 5.0, 1.01
# A source counts as lost once the output is this far behind the clock with nothing to encode.
_STARVED_SECONDS = 2.0
_SPEED_WINDOW_SECONDS = 10.0


class Pace:
    def __init__(self, now: float, is_file: bool) -> None:
        self._began, self._is_file = now, is_file
        self._recent: deque[tuple[float, float]] = deque([(now, 0.0)])

    def wait_before(self, position: float, now: float) -> float:
        """Return how long to wait, so that the output is not written faster than it plays."""
        elapsed = now - self._began
        return max(position - (elapsed if self._is_file else _BURST_SECONDS + _FASTEST_CLOCK * elapsed), 0)

    def lag(self, position: float, now: float) -> float:
        return now - self._began - position

    def is_starved(self, position: float, last_arrival: float, now: float) -> bool:
        return not self._is_file and min(self.lag(position, now), now - last_arrival) > _STARVED_SECONDS

    def speed(self, position: float, now: float) -> float:
        """Return the recent encoding speed, in seconds of video per second of real time."""
        self._recent.append((now, position))
        while len(self._recent) > 2 and now - self._recent[1][0] > _SPEED_WINDOW_SECONDS:
            self._recent.popleft()
        then, earlier = self._recent[0]
        return (position - earlier) / max(now - then, 1e-3)
