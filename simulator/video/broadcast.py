"""A live packager: any video in, marked A and B renditions out."""

import asyncio
import tempfile
import time
from collections.abc import Callable, Generator, Iterator
from contextlib import ExitStack, closing
from dataclasses import dataclass
from itertools import count, islice
from pathlib import Path

import numpy as np

from simulator.video import ffmpeg, mark
from simulator.video.origin import Origin
from tracer_service.client.detector import Detector
from tracer_service.tracing.kernels.arrays import Array

WIDTH, HEIGHT, FRAME_RATE = 640, 360, 25
_LUMA = WIDTH * HEIGHT
_RAW = ("-f", "rawvideo", "-pix_fmt", "yuv420p")


@dataclass(frozen=True)
class Programme:
    # Looped for as long as the broadcast lasts; ffmpeg's test source if None.
    video: Path | None = None
    segment_seconds: float = 2.0
    first_segment: int = 0

    def __post_init__(self) -> None:
        if self.frames < 4:
            raise ValueError(f"the mark needs segments of at least {4 / FRAME_RATE} s")
        if self.video and not self.video.is_file():
            raise ValueError(f"{self.video} is not a file")

    @property
    def frames(self) -> int:
        return round(self.segment_seconds * FRAME_RATE)


def renditions(programme: Programme) -> Generator[tuple[int, bytes, bytes], None, None]:
    """Each segment's number with its A and B variants, as fast as they can be encoded, without end."""
    with ExitStack() as stack:
        scratch = Path(stack.enter_context(tempfile.TemporaryDirectory(prefix="tracer-packager-")))
        source = stack.enter_context(ffmpeg.running(*_decoding(programme))).frames(_LUMA * 3 // 2)
        encoders = [stack.enter_context(ffmpeg.running(*_encoding(programme, scratch / name))) for name in "ab"]
        for index in count():
            segment = programme.first_segment + index
            marks = [mark.pattern(segment, symbol, WIDTH, HEIGHT).ravel() for symbol in (0, 1)]
            for place, frame in enumerate(_exactly(source, programme.frames)):
                for encoder, nudge in zip(encoders, marks, strict=True):
                    luma = (frame[:_LUMA] + (-nudge if place % 2 else nudge)).clip(0, 255).astype(np.uint8)
                    encoder.input.write(luma.tobytes() + frame[_LUMA:].tobytes())
                    encoder.input.flush()
            # An encoder closes a segment only when it has seen the next one begin.
            if index:
                a, b = (_collect(encoder, scratch) for encoder in encoders)
                yield segment - 1, a, b


async def broadcast(
    programme: Programme, directory: Path, packager: Detector, finished: Callable[[int], bool] = lambda _: False
) -> None:
    """Publish in real time, with a head report for each segment, until `finished(segment)`."""
    seconds = programme.frames / FRAME_RATE
    origin, due = Origin(directory, seconds), time.monotonic()
    with closing(renditions(programme)) as segments:
        try:
            while True:
                segment, a, b = await _next_in_thread(segments)
                await asyncio.sleep(due - time.monotonic())
                due = max(due + seconds, time.monotonic())
                origin.add(segment, a, b)
                await packager.report_head(segment)
                if finished(segment):
                    break
        finally:
            origin.end()


async def _next_in_thread(segments: Iterator[tuple[int, bytes, bytes]]) -> tuple[int, bytes, bytes]:
    encoding = asyncio.ensure_future(asyncio.to_thread(segments.__next__))
    try:
        return await asyncio.shield(encoding)
    finally:
        # A generator cannot be closed while another thread is inside it.
        await asyncio.gather(encoding, return_exceptions=True)


def _decoding(programme: Programme) -> list[object]:
    test_source = ["-f", "lavfi", "-i", f"testsrc2=size={WIDTH}x{HEIGHT}:rate={FRAME_RATE}"]
    source = ["-stream_loop", "-1", "-i", ffmpeg.local(programme.video)] if programme.video else test_source
    fit = f"scale={WIDTH}:{HEIGHT}:force_original_aspect_ratio=decrease,pad={WIDTH}:{HEIGHT}:-1:-1,fps={FRAME_RATE}"
    return [*source, "-map", "0:v:0", "-vf", fit, *_RAW, "-"]


def _encoding(programme: Programme, prefix: Path) -> list[object]:
    return [
        *(*_RAW, "-s", f"{WIDTH}x{HEIGHT}", "-r", FRAME_RATE, "-probesize", 32, "-i", "-"),
        *("-c:v", "libx264", "-preset", "ultrafast", "-tune", "zerolatency", "-crf", 20, "-threads", 1),
        *("-g", programme.frames, "-sc_threshold", 0),
        *("-f", "segment", "-segment_time", programme.frames / FRAME_RATE, "-segment_time_delta", 0.5 / FRAME_RATE),
        # Players hop between variants, whose packet counters differ.
        *("-segment_format_options", "mpegts_flags=+initial_discontinuity"),
        *("-segment_list", "pipe:1", "-segment_list_type", "flat", f"{prefix}%d.ts"),
    ]


def _exactly(frames: Iterator[Array], wanted: int) -> list[Array]:
    taken = list(islice(frames, wanted))
    if len(taken) < wanted:
        raise ValueError("the video has too few pictures to loop")
    return taken


def _collect(encoder: ffmpeg.Ffmpeg, scratch: Path) -> bytes:
    if not (name := encoder.output.readline().decode().strip()):
        encoder.finish()
    content = (scratch / name).read_bytes()
    (scratch / name).unlink()
    return content
