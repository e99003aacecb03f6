"""Accessing PyAV's frames as NumPy arrays."""

import av
import numpy as np

from tracer_service.media.picture.planes import Planes


def planes_of(frame: av.VideoFrame) -> Planes:
    """Return the frame's planes. They are views of its own memory if it is 8-bit 4:2:0, and otherwise of a copy."""
    if frame.format.name not in ("yuv420p", "yuvj420p"):
        frame = frame.reformat(format="yuv420p")
    y, u, v = (
        np.frombuffer(memoryview(plane), np.uint8).reshape(-1, plane.line_size)[: plane.height, : plane.width]
        for plane in frame.planes
    )
    return Planes(y, u, v)
