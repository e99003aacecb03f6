"""A live packager for tests: it turns any video into marked A and B playlists, and runs `tracer origin` on them."""

import asyncio
import math
import tempfile
import time
from collections.abc import Callable, Generator, Iterator, Mapping
from contextlib import ExitStack, closing
from dataclasses import dataclass
from itertools import count, islice
from pathlib import Path

import numpy as np

from simulator.rig.origin import Origin
from simulator.rig.process import wait_for
from simulator.video import ffmpeg, mark
from tracer_service.cli.output import note
from tracer_service.errors import UserError
from tracer_service.tracing.kernels.arrays import Array

WIDTH, HEIGHT, FRAME_RATE = 640, 360, 25
_LISTED_SECONDS = 20
_LUMA = WIDTH * HEIGHT
_RAW = ("-f", "rawvideo", "-pix_fmt", "yuv420p")

MANIFEST = "live.m3u8"


@dataclass(frozen=True)
class Programme:
    # The video is looped for as long as the broadcast lasts. None means ffmpeg's test source.
    video: Path | None = None
    segment_seconds: float = 2.0
    first_segment: int = 0

    def __post_init__(self) -> None:
        if self.frames < 4:
            raise UserError(f"the mark needs segments of at least {4 / FRAME_RATE} s")
        if self.video and not self.video.is_file():
            raise UserError(f"{self.video} is not a file")

    @property
    def frames(self) -> int:
        return round(self.segment_seconds * FRAME_RATE)

    @property
    def listed(self) -> int:
        return max(math.ceil(_LISTED_SECONDS / self.segment_seconds), 6)


def packaging(programme: Programme, directory: Path) -> Generator[int, None, None]:
    """Encode endlessly into `directory`/a and /b, one segment per iteration, and yield each segment's number.

    An encoder finishes a segment only when the next one begins, or when this generator is closed.
    """
    with ExitStack() as stack:
        source = stack.enter_context(ffmpeg.running(*_decoding(programme))).frames(_LUMA * 3 // 2)
        folders = [directory / name for name in "ab"]
        for folder in folders:
            folder.mkdir(exist_ok=True)
        encoders = [stack.enter_context(ffmpeg.running(*_encoding(programme, folder))) for folder in folders]
        for segment in count(programme.first_segment):
            marks = [mark.pattern(segment, symbol, WIDTH, HEIGHT).ravel() for symbol in (0, 1)]
            for place, frame in enumerate(_exactly(source, programme.frames)):
                for encoder, nudge in zip(encoders, marks, strict=True):
                    luma = (frame[:_LUMA] + (-nudge if place % 2 else nudge)).clip(0, 255).astype(np.uint8)
                    encoder.feed(luma.tobytes() + frame[_LUMA:].tobytes())
            for folder in folders:
                (folder / segment_name(segment - 2 * programme.listed)).unlink(missing_ok=True)
            try:
                yield segment
            except GeneratorExit:
                for encoder in encoders:
                    encoder.finish()
                raise


async def broadcast(
    programme: Programme,
    event: str,
    out: Path,
    variables: Mapping[str, str],
    finished: Callable[[int], bool] = lambda _: False,
) -> None:
    """Package in real time for `tracer origin`, which runs with `variables`, until `finished(segment)`."""
    seconds = programme.frames / FRAME_RATE
    with (
        tempfile.TemporaryDirectory(prefix="tracer-packager-") as name,
        Origin(event, Path(name), out, variables, "--first-segment", programme.first_segment) as origin,
    ):
        due, segment = time.monotonic(), None
        try:
            with closing(packaging(programme, Path(name))) as segments:
                while segment is None or not finished(segment):
                    await asyncio.sleep(due - time.monotonic())
                    due = max(due + seconds, time.monotonic())
                    origin.check()
                    segment = await _next_in_thread(segments)
        finally:
            if segment is not None:
                await asyncio.to_thread(_wait_for_the_end, origin, out / event / MANIFEST, segment)
            for line in origin.log.read_text().splitlines():
                if line.startswith("warning"):
                    note(line)


def _wait_for_the_end(origin: Origin, manifest: Path, last: int) -> None:
    def ended() -> bool:
        origin.check()
        text = manifest.read_text() if manifest.exists() else ""
        return segment_name(last) in text and "#EXT-X-ENDLIST" in text

    wait_for(ended, "the origin to publish the last segment")


async def _next_in_thread(segments: Iterator[int]) -> int:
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


def _encoding(programme: Programme, folder: Path) -> list[object]:
    return [
        *(*_RAW, "-s", f"{WIDTH}x{HEIGHT}", "-r", FRAME_RATE, "-probesize", 32, "-i", "-"),
        *("-c:v", "libx264", "-preset", "ultrafast", "-tune", "zerolatency", "-crf", 20, "-threads", 1),
        *("-g", programme.frames, "-sc_threshold", 0),
        *("-f", "segment", "-segment_time", programme.frames / FRAME_RATE, "-segment_time_delta", 0.5 / FRAME_RATE),
        # Players switch between variants, whose MPEG-TS continuity counters differ.
        *("-segment_format_options", "mpegts_flags=+initial_discontinuity"),
        *("-segment_list", folder / MANIFEST, "-segment_list_size", programme.listed, "-segment_list_flags", "live"),
        *("-segment_start_number", programme.first_segment, folder / segment_name("%d")),
    ]


def _exactly(frames: Iterator[Array], wanted: int) -> list[Array]:
    taken = list(islice(frames, wanted))
    if len(taken) < wanted:
        raise UserError("the video has too few pictures to loop")
    return taken


def segment_name(segment: int | str) -> str:
    return f"segment-{segment}.ts"
