"""Hours of video that never repeats, made from a short reel."""

from collections.abc import Iterable
from pathlib import Path

import av
import cv2
import numpy as np

from simulator.video import ffmpeg
from tracer_service.media.picture.planes import Image, Size

_SHOT_FRAMES = 150


class Shots:
    """Each six-second shot has two parts of the reel side by side, each with its own zoom, angle, mirroring and pan.

    So no picture comes twice, but every picture has look-alikes throughout, as in a match.
    """

    def __init__(self, reel: Path, seconds: int) -> None:
        with av.open(reel) as opened:
            self._frames = [each.to_ndarray(format="bgr24") for each in opened.decode(video=0)]
        self._choices = np.random.default_rng(0).random((25 * seconds // _SHOT_FRAMES + 10, 2, 9))

    def encode(self, frames: Iterable[int], size: Size, rate: int, *output: object) -> None:
        """Give ffmpeg these frames, which are counted at 25 a second."""
        raw = "-f", "rawvideo", "-pix_fmt", "yuv420p", "-s", f"{size[0]}x{size[1]}", "-r", rate, "-i", "-"
        with ffmpeg.running(*raw, *output) as encoder:
            for frame in frames:
                encoder.feed(cv2.cvtColor(self._picture(frame, size), cv2.COLOR_BGR2YUV_I420).tobytes())
            encoder.finish()

    def _picture(self, frame: int, size: Size) -> Image:
        (shot, into), (width, height), parts = divmod(frame, _SHOT_FRAMES), size, []
        left = round(width * (0.3 + 0.4 * self._choices[shot, 0, 8]))
        for part, choices in zip((left, width - left), self._choices[shot], strict=True):
            start, zoom, angle, mirror, x, y, pan_x, pan_y, _ = choices
            source = self._frames[(int(start * len(self._frames)) + into) % len(self._frames)]
            place = np.array([x, y]) * 0.4 + 0.3 + (np.array([pan_x, pan_y]) - 0.5) * 0.3 * into / _SHOT_FRAMES
            centre = place * source.shape[1::-1]
            matrix = cv2.getRotationMatrix2D(tuple(centre), 40 * angle - 20, (1 + 0.6 * zoom) * width / source.shape[1])
            matrix[:, 2] += np.array([part, height]) / 2 - centre
            warped = cv2.warpAffine(source, matrix, (part, height), borderMode=cv2.BORDER_REFLECT)
            parts.append(cv2.flip(warped, 1) if mirror < 0.5 else warped)
        return np.hstack(parts)
