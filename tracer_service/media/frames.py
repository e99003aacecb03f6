"""Reading PyAV's packets, and accessing its frames as NumPy arrays."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from contextlib import suppress
from typing import Any

import av
import numpy as np
from av.container import InputContainer

from tracer_service.media.picture.planes import Planes


def demuxed(container: InputContainer, streams: Sequence[av.stream.Stream]) -> Iterator[av.Packet[Any]]:
    # PyAV 18 raises IndexError at the end of a stream that has gained tracks. By then it has flushed the known tracks.
    with suppress(IndexError):
        yield from container.demux(list(streams))


def planes_of(frame: av.VideoFrame) -> Planes:
    """Return the frame's planes. They are views of its own memory if it is 8-bit 4:2:0, and otherwise of a copy."""
    if frame.format.name not in ("yuv420p", "yuvj420p"):
        frame = frame.reformat(format="yuv420p")
    return samples_of(frame)


def samples_of(frame: av.VideoFrame) -> Planes:
    """Return views of a planar YUV frame's own memory, whatever its depth and its chroma format."""
    kind = np.dtype(np.uint8 if frame.format.components[0].bits <= 8 else "<u2")
    y, u, v = (
        np.frombuffer(memoryview(plane), kind).reshape(-1, plane.line_size // kind.itemsize)[
            : plane.height, : plane.width
        ]
        for plane in frame.planes
    )
    return Planes(y, u, v)
