"""Making a pirate's timestamps continuous, although they may restart or jump at any key frame.

The reader follows the pirate's clock to within a few frames. It gets only some of the pictures, so it cannot tell by
itself how much video has passed across a jump.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import av

# A key frame's timestamp counts as a jump if it goes back, or forward by more than this.
LONGEST_GAP_SECONDS = 60.0
# It also counts as a jump if it goes forward by less than this share of the skipped segments' duration. The share is
# small because a playlist may overstate durations.
_LEAST_SHARE_OF_SKIPPED = 0.25
_LARGEST_TIMESTAMP = 1 << 62


class Timeline:
    def __init__(self) -> None:
        # In seconds: what is added to the stream's timestamps, and when the latest frame begins and ends after that.
        self._shift, self._skipped_seconds = 0.0, 0.0
        self._latest: tuple[float, float] | None = None

    def skip(self, seconds: float) -> None:
        """Record a segment that is not fetched."""
        self._skipped_seconds += seconds

    def retime(self, packets: Sequence[av.Packet[Any]], unit: float) -> None:
        """Change the packets' timestamps in place. `unit` is the seconds in one tick."""
        for each in packets:
            if each.pts is None or not unit:
                continue
            time = each.pts * unit + self._shift
            if each.is_keyframe:
                if self._latest and not self._follows(time - self._latest[0]):
                    time = self._latest[1] + self._skipped_seconds
                    self._shift = time - each.pts * unit
                self._latest, self._skipped_seconds = None, 0.0
            if not self._latest or time > self._latest[0]:
                self._latest = time, time + (max(each.duration or 0, 0) * unit or 1 / 25)
            if self._shift and abs(time / unit) < _LARGEST_TIMESTAMP:
                each.pts = round(time / unit)

    def _follows(self, step: float) -> bool:
        return _LEAST_SHARE_OF_SKIPPED * self._skipped_seconds < step <= LONGEST_GAP_SECONDS + self._skipped_seconds
