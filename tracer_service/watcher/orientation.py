"""Turning a picture upright. A phone stores its video as the sensor saw it, with a matrix that tells players how."""

from __future__ import annotations

from typing import Any

import av
import numpy as np

from tracer_service.media.picture.planes import Planes
from tracer_service.watcher import media

# The containers that can hold a display matrix.
_FORMATS = ("mov", "matroska")


class Orientation:
    def __init__(self) -> None:
        self._transposes = self._flips_rows = self._flips_columns = False
        self._stream: av.VideoStream | None = None

    def expect(self, stream: av.VideoStream) -> None:
        """Start on a new stream, whose packets then go to `learn`."""
        self._transposes = self._flips_rows = self._flips_columns = False
        self._stream = stream if stream.container.format.name.startswith(_FORMATS) else None

    def learn(self, packet: av.Packet[Any]) -> None:
        """PyAV shows the matrix only on a frame from the stream's own decoder, so that decodes one key frame."""
        if not self._stream or not packet.is_keyframe:
            return
        codec, self._stream = self._stream.codec_context, None
        codec.options, codec.thread_count = {"max_pixels": str(media.MOST_PIXELS)}, 1
        try:
            frames = codec.decode(packet) + codec.decode(None)
            codec.flush_buffers()
        except av.FFmpegError:
            return
        if frames and (matrix := frames[0].side_data.get("DISPLAYMATRIX")):
            # A stored point (x, y) is shown at (a x + c y, b x + d y).
            a, b, _, c, d = np.frombuffer(bytes(matrix), np.int32)[:5].tolist()
            self._transposes = abs(b) > abs(a)
            self._flips_rows, self._flips_columns = (b < 0, c < 0) if self._transposes else (d < 0, a < 0)

    def upright(self, planes: Planes) -> Planes:
        if not (self._transposes or self._flips_rows or self._flips_columns):
            return planes
        rows, columns = (slice(None, None, -1 if flips else 1) for flips in (self._flips_rows, self._flips_columns))
        return Planes(*(np.ascontiguousarray((each.T if self._transposes else each)[rows, columns]) for each in planes))
