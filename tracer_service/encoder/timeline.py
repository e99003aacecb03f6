"""Placing a source's pictures and sound on one unbroken output timeline. No I/O and no clock.

The output has a constant frame rate and no gaps in its sound. Both are placed by their timestamps with one shared
offset, so they stay in step however long the stream runs. A picture is repeated or dropped, and sound is padded with
silence or cut, when the source has too few or too many.
"""

import math
from fractions import Fraction

SAMPLE_RATE = 48_000
# A timestamp that goes back, or forward by more than this, means that the source's clock was reset.
_LONGEST_GAP_SECONDS = 10.0
_LONGEST_STEP_BACK_SECONDS = 0.5
# Audio that is this close to its timestamp is not padded or cut, because timestamps are often rounded.
_SOUND_TOLERANCE_SECONDS = 0.02
# A picture this many frames early or late is still used, so that jitter does not cause repeats and drops.
_FRAME_TOLERANCE = 0.75


class Timeline:
    def __init__(self, rate: Fraction, sounds: int = 1) -> None:
        self.rate = rate
        # How many frames, and how many samples of each sound track, have been output so far.
        self.frames, self._samples = 0, [0] * sounds
        # For the picture and each sound track: the offset from the source's time to ours, and the last timestamp.
        self._clocks: dict[object, tuple[float, float]] = {}
        self._newest_offset: float | None = None

    @property
    def seconds(self) -> float:
        return float(self.frames / self.rate)

    @property
    def samples(self) -> int:
        """The position of the sound track that is furthest on."""
        return max(self._samples, default=0)

    def source_time(self, frame: int) -> float | None:
        """The source's timestamp for an output frame, while its clock is known."""
        return float(frame / self.rate) - self._clocks["picture"][0] if "picture" in self._clocks else None

    def restart(self) -> None:
        """Forget the source's clock, so that the next frame continues the output whatever its timestamp."""
        self._clocks, self._newest_offset = {}, None

    def place_picture(self, timestamp: float | None) -> int | None:
        """Return how many times to repeat the previous picture before this one, or None if this one must be dropped."""
        late = self._output_time("picture", timestamp, self.seconds) * self.rate - self.frames
        if late < -_FRAME_TOLERANCE:
            return None
        repeats = max(math.ceil(late - _FRAME_TOLERANCE), 0)
        self.frames += repeats + 1
        return repeats

    def place_sound(self, timestamp: float | None, samples: int, track: int = 0) -> int:
        """Return how many samples of silence to insert before this audio.

        A negative number is samples to cut from its start.
        """
        position = self._samples[track] / SAMPLE_RATE
        late = self._output_time(track, timestamp, position) - position
        shift = max(round(late * SAMPLE_RATE), -samples) if abs(late) > _SOUND_TOLERANCE_SECONDS else 0
        self._samples[track] += shift + samples
        return shift

    def fill_pictures(self, until: float) -> int:
        """Return how many times to repeat the previous picture to reach the output time `until`."""
        repeats = max(math.floor(until * self.rate) - self.frames, 0)
        self.frames += repeats
        return repeats

    def fill_sound(self, until: float, track: int = 0) -> int:
        """Return how many samples of silence are needed to reach the output time `until`."""
        silence = max(round(until * SAMPLE_RATE) - self._samples[track], 0)
        self._samples[track] += silence
        return silence

    def _output_time(self, track: object, timestamp: float | None, position: float) -> float:
        if timestamp is None:
            return position
        offset, previous = self._clocks.get(track, (None, math.inf))
        if offset is None or not -_LONGEST_STEP_BACK_SECONDS <= timestamp - previous <= _LONGEST_GAP_SECONDS:
            # The first track to see a reset chooses the new offset. The others reuse it, so that they stay in
            # sync.
            shared = self._newest_offset
            if shared is None or shared == offset or abs(timestamp + shared - position) > _LONGEST_GAP_SECONDS:
                shared = self._newest_offset = self.seconds - timestamp
            offset = shared
        self._clocks[track] = offset, timestamp
        return timestamp + offset
