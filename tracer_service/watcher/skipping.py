"""Decoding a pirate's coded frames, and skipping the work that does not help to read the mark."""

from __future__ import annotations

import zlib
from collections.abc import Iterable
from typing import Any

import av
import numpy as np
from av.video.frame import PictureType

from tracer_service.media.frames import planes_of
from tracer_service.watcher import media

# From this size on, scaling the picture down hides the block edges that H.264's deblocking would remove.
_LARGE_PIXELS = 1280 * 720
# B-frames are skipped only while the reader wants pictures at least this many seconds apart.
_SPARSE_SECONDS = 0.4
# A stream with longer runs of B-frames would give the reader too few pictures without them.
_MOST_SKIPPED_IN_A_ROW = 7
# A trial passes once it has skipped _TRIAL_SKIPS different pictures and no other frame has changed. It fails if that
# has not happened within _MOST_TRIAL_FRAMES frames.
_TRIAL_SKIPS, _MOST_TRIAL_FRAMES = 8, 100


class SkippingDecoder:
    """Always skips the frames that no other frame refers to. They have the lowest quality.

    While the reader wants few pictures, it also skips the other B-frames of H.264, if the stream passed a `_Trial`.
    """

    def __init__(self, stream: av.VideoStream) -> None:
        context = stream.codec_context
        is_h264, is_large = context.name == "h264", context.width * context.height >= _LARGE_PIXELS
        options = {"skip_loop_filter": "all"} if is_h264 and is_large else {}
        if context.name == "hevc":
            # If a stream with intra refresh is joined late, FFmpeg marks all its frames as corrupt and drops them,
            # although the picture is complete within seconds.
            options["flags"] = "+output_corrupt"
        self._codec = media.new_decoder(stream, **options)
        self._trial = _Trial(media.new_decoder(stream, **options)) if is_h264 else None
        self._may_skip_b_frames, self._skipped_in_a_row = False, 0

    @property
    def settings(self) -> bytes | None:
        return self._codec.extradata

    def decode(self, packet: av.Packet[Any] | None, interval: float) -> list[av.VideoFrame]:
        """Return the frames that are ready. `interval` is the seconds between the pictures that the reader wants."""
        skips_b_frames = self._may_skip_b_frames and interval >= _SPARSE_SECONDS
        self._codec.skip_frame = "BIDIR" if skips_b_frames else "NONREF"
        frames = self._codec.decode(packet)
        self._skipped_in_a_row = self._skipped_in_a_row + 1 if skips_b_frames and not frames else 0
        if self._skipped_in_a_row > _MOST_SKIPPED_IN_A_ROW:
            self._may_skip_b_frames = False
        if self._trial and packet and (has_passed := self._trial.add(packet, frames)) is not None:
            self._may_skip_b_frames, self._trial = has_passed, None
        return frames

    def decode_alone(self, key_frame: av.Packet[Any]) -> list[av.VideoFrame]:
        """Return the key frame's picture, without waiting for the frames that follow it.

        Return nothing if the frame is flagged as a key frame but refers to other frames, as with intra refresh.
        """
        try:
            last = [*self._codec.decode(key_frame), *self._codec.decode(None)][-1:]
            return [each for each in last if each.pict_type not in (PictureType.P, PictureType.B)]
        finally:
            self._codec.flush_buffers()


class _Trial:
    """Decodes the start of a stream a second time without B-frames, to see whether the other frames stay the same.

    They do if only B-frames refer to B-frames, as with x264's fast presets. The stream's headers do not say so.
    """

    def __init__(self, codec: av.VideoCodecContext) -> None:
        codec.skip_frame = "BIDIR"
        self._codec, self._frames = codec, 0
        # The checksums of the pictures by their timestamps.
        self._with_b_frames: dict[int, int] = {}
        self._without: dict[int, int] = {}

    def add(self, packet: av.Packet[Any], usual_frames: Iterable[av.VideoFrame]) -> bool | None:
        """Return whether the stream passes, or None if that is not known yet."""
        if not self._frames and not packet.is_keyframe:
            return None
        self._frames += 1
        try:
            self._without |= _checksums(self._codec.decode(packet))
        except av.FFmpegError:
            return False
        self._with_b_frames |= _checksums(usual_frames)
        both = self._with_b_frames.keys() & self._without.keys()
        if self._frames > _MOST_TRIAL_FRAMES or any(self._with_b_frames[at] != self._without[at] for at in both):
            return False
        # Count different pictures, because a frozen picture stays the same whatever is skipped.
        last = max(both, default=0)
        skipped = {checksum for at, checksum in self._with_b_frames.items() if at < last and at not in both}
        return True if len(skipped) >= _TRIAL_SKIPS else None


def _checksums(frames: Iterable[av.VideoFrame]) -> dict[int, int]:
    return {each.pts or 0: zlib.crc32(np.ascontiguousarray(planes_of(each).y).data) for each in frames}
