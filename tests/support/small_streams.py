"""A tiny programme in many packagings, and reading it in the test's own process, on a clock that skips every wait."""

import time
import zlib
from contextlib import suppress
from unittest.mock import patch

import numpy as np

from simulator.video import ffmpeg
from tracer_service.watcher.decoder import Decoder
from tracer_service.watcher.messages import End, Job, Order, Picture, Problem

WIDTH, HEIGHT, SEGMENTS, FRAMES_A_SEGMENT = 96, 64, 12, 5
KEY = bytes(range(16))


class SmallProgramme:
    """Twelve segments of one second. Every frame differs from the others, so its number can be told."""

    def __init__(self, folder):
        self.folder, self.file = folder, folder / "tv.mp4"
        source = f"testsrc2=size={WIDTH}x{HEIGHT}:rate={FRAMES_A_SEGMENT}:duration={SEGMENTS}"
        coding = "-g", FRAMES_A_SEGMENT, "-bf", 0, "-sc_threshold", 0, "-crf", 10, "-pix_fmt", "yuv420p"
        ffmpeg.run("-f", "lavfi", "-i", source, "-f", "lavfi", "-i", "sine", "-t", SEGMENTS, *coding, self.file)
        self.package("ts.m3u8", "-hls_time", 1, "-hls_list_size", 0)
        self.package("tv.ts")
        self.package(
            "tv.mpd", "-an", "-seg_duration", 1, "-init_seg_name", "init.m4s", "-media_seg_name", "$Number$.m4s"
        )
        self.ts = [(folder / f"ts{at}.ts").read_bytes() for at in range(SEGMENTS)]
        self.fragments = [(folder / f"{at + 1}.m4s").read_bytes() for at in range(SEGMENTS)]
        self.init = (folder / "init.m4s").read_bytes()
        ffmpeg.run("-i", self.file, "-f", "rawvideo", folder / "raw")
        self._numbers = {zlib.crc32(each): at for at, each in enumerate(lumas((folder / "raw").read_bytes()))}
        assert len(self._numbers) == SEGMENTS * FRAMES_A_SEGMENT

    def package(self, name, *options):
        ffmpeg.run("-i", self.file, "-c", "copy", *options, self.folder / name)
        return (self.folder / name).read_bytes()

    def numbers(self, pictures):
        """The number of each picture, or None for one that is not exactly one of the programme's."""
        return [self._numbers.get(zlib.crc32(each)) for each in pictures]


def lumas(raw):
    return [raw[at : at + WIDTH * HEIGHT] for at in range(0, len(raw), WIDTH * HEIGHT * 3 // 2)]


def frames_of(segments):
    return [at * FRAMES_A_SEGMENT + frame for at in segments for frame in range(FRAMES_A_SEGMENT)]


class _TimeIsUp(BaseException):
    pass


class Viewing:
    """Stands in for the watcher, and wants every picture."""

    def __init__(self):
        # `now` is the sum of the decoder's waits.
        self.messages, self.now, self._until = [], 0.0, 0.0
        self.send = self.messages.append

    def watch(self, address, seconds=None, headers=None, **settings):
        """Follow the address until it has waited for so many seconds, or else read it once."""
        self._until, monotonic, wall = seconds or 1e9, time.monotonic(), time.time()
        with (
            patch("time.monotonic", lambda: monotonic + self.now),
            patch("time.time", lambda: wall + self.now),
            suppress(_TimeIsUp),
        ):
            Decoder(Job(address, headers or {}, once=seconds is None, **settings), self).run()
        return self

    @property
    def pictures(self):
        return [np.ascontiguousarray(each.planes.y) for each in self.messages if isinstance(each, Picture)]

    @property
    def said(self):
        problems = [each.error if isinstance(each, End) else each for each in self.messages]
        return "\n".join(each.message for each in problems if isinstance(each, Problem))

    def sleep(self, seconds):
        self.now += max(seconds, 0)
        if self.now > self._until:
            raise _TimeIsUp

    def receive(self):
        return Order(0.01)

    def warn(self, message):
        self.send(Problem(message))

    def _nothing(self, *_):
        pass

    alive = at = use_disk = _nothing
