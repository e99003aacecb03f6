"""Giving a pirate's copy straight to a `Reader`, in this process, without the watcher's fetching."""

import math
from collections.abc import Callable, Iterator
from pathlib import Path

import av

from simulator.video.recording import EVENT, Recording
from tracer_service.media.frames import planes_of
from tracer_service.media.picture.programme import PiratePicture
from tracer_service.media.picture.reader import Reader
from tracer_service.tracing.feed.detection import Detection
from tracer_service.watcher.origin import Origin
from tracer_service.watcher.originals import OriginProgramme

# A watcher's decoder shrinks pictures to this many pixels.
_MOST_PIXELS = 640 * 360


def programme_of(recording: Recording, shared_bytes: int = 0) -> OriginProgramme:
    origin = Origin(str(recording.origin), EVENT)
    return OriginProgramme(origin, origin.first_listing(None), shared_bytes)


def pictures(copy: Path, interval: Callable[[], float], start: float = 0) -> Iterator[PiratePicture]:
    """Yield a picture every `interval()` seconds, from `start` seconds into the copy."""
    with av.open(copy) as opened:
        first, due = None, start
        for frame in opened.decode(video=0):
            first = frame.time if first is None else first
            if (time := frame.time - first) > due - 1e-3:
                scale = min(math.sqrt(_MOST_PIXELS / (frame.width * frame.height)), 1)
                size = 2 * round(frame.width * scale / 2), 2 * round(frame.height * scale / 2)
                yield PiratePicture(time, planes_of(frame).resized(size))
                due += interval()


def read(reader: Reader, copy: Path, interval: float | None = None, start: float = 0) -> list[Detection]:
    """Read the copy to its end, at the reader's own interval unless another is given."""
    shown = pictures(copy, lambda: interval or reader.picture_interval, start)
    return [each for picture in shown for each in reader.add(picture)] + reader.finish()
