"""Running ffmpeg."""

import subprocess
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import IO

import numpy as np

from simulator.rig.process import program
from simulator.video import mark
from tracer_service.system.processes.child import Child
from tracer_service.tracing.feed.detection import Detection
from tracer_service.tracing.kernels.arrays import Array

NEARLY_LOSSLESS = ("-c:v", "libx264", "-preset", "ultrafast", "-crf", "8", "-pix_fmt", "yuv420p")


class Ffmpeg:
    def __init__(self, process: Child, errors: IO[bytes]) -> None:
        assert process.stdin and process.stdout
        self.process, self.input, self.output, self._errors = process, process.stdin, process.stdout, errors

    def complaints(self) -> str:
        self._errors.seek(0)
        return self._errors.read().decode(errors="replace").strip()

    def feed(self, content: bytes) -> None:
        try:
            self.input.write(content)
            self.input.flush()
        except BrokenPipeError:
            raise ChildProcessError(f"ffmpeg failed: {self.complaints()[-300:]}") from None

    def finish(self) -> None:
        """Wait for ffmpeg to exit. If it failed, raise with its error output."""
        self.process.communicate()
        if self.process.returncode:
            raise ChildProcessError(f"ffmpeg failed: {self.complaints()[-300:]}")

    def frames(self, size: int) -> Iterator[Array]:
        while len(frame := self.output.read(size)) == size:
            yield np.frombuffer(frame, np.uint8)
        self.finish()


@contextmanager
def running(*arguments: object) -> Iterator[Ffmpeg]:
    command = [program("ffmpeg"), "-hide_banner", "-loglevel", "error", "-y", *map(str, arguments)]
    pipe = subprocess.PIPE
    with tempfile.TemporaryFile() as errors, Child(command, stdin=pipe, stdout=pipe, stderr=errors) as process:
        yield Ffmpeg(process, errors)


def run(*arguments: object) -> None:
    with running(*arguments) as started:
        started.finish()


def local(path: Path) -> str:
    """Return the path as an ffmpeg argument. Without `file:`, ffmpeg would treat a name with a colon as a URL."""
    return f"file:{path}"


def read_mark(video: Path) -> Iterator[Detection]:
    """Yield the detections in a video. This is the reference detector, which needs only the pictures."""
    scale = f"scale={mark.COLUMNS}:{mark.ROWS}:flags=area"
    with running(
        "-i", local(video), "-an", "-vf", scale, "-vsync", "0", "-pix_fmt", "gray", "-f", "rawvideo", "-"
    ) as decoder:
        yield from mark.read(decoder.frames(mark.COLUMNS * mark.ROWS))
