"""A pirate with one account who knows how the mark is made, estimates it in each segment, and subtracts it."""

import tempfile
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from itertools import islice
from pathlib import Path

import av
import cv2
import numpy as np

from benchmarks.timing import Table
from benchmarks.video import clips
from simulator.video import ffmpeg, footage
from simulator.video.copies import TREATMENTS
from simulator.video.recording import Recording, pirated
from tracer_service.media.picture.planes import Image

_SIZE, _GRID, _FRAMES_A_SEGMENT = (960, 540), (96, 54), 25
# The largest detail that is taken for the mark, in levels, and how many times the estimate is subtracted.
_ATTACKS = [(0.0, 0.0), (0.5, 1.0), (2.0, 1.0), (0.5, 2.0), (2.0, 2.0), (0.5, 4.0)]
_STILL_CLIP, _STILL_SECONDS, _MOVING_LEVELS = "vtest.avi", 40, 4


def measure() -> Table:
    with tempfile.TemporaryDirectory() as name, ProcessPoolExecutor(2) as pool:
        source = footage.reel([each.path for each in clips.CLIPS], _SIZE, Path(name, "source.mkv"), 3)
        recording = Recording.encoded(source, Path(name), 1, "540p:1800k").published(1)
        rows = [pool.submit(_from_detail, recording, *each) for each in _ATTACKS]
        rows += [pool.submit(_from_background, Path(name, "still"))]
        return [["The estimate", "Right", "Wrong", "Not read"], *(each.result() for each in rows)]


def _from_detail(recording: Recording, most: float, factor: float) -> list[str]:
    words = f"Up to {most:g} levels, subtracted {factor:g}×" if factor else "None"
    return [words, *_counts(recording, lambda lumas: factor * _detail(lumas, most))]


def _from_background(folder: Path) -> list[str]:
    """With a still camera, the mean over many segments has no mark. The pirate gets it for free here, from the feed."""
    folder.mkdir()
    [clip] = (each.path for each in clips.CLIPS if each.name == _STILL_CLIP)
    source = footage.reel([clip], _SIZE, folder / "source.mkv", _STILL_SECONDS)
    with av.open(source) as opened:
        frames = islice(opened.decode(video=0), 0, None, _FRAMES_A_SEGMENT)
        background = np.median([each.to_ndarray()[: _SIZE[1]] for each in frames], axis=0).astype(np.float32)

    def difference(lumas: Image) -> Image:
        """A larger difference is something that moves."""
        found = lumas.mean(axis=0, dtype=np.float32) - background
        return np.asarray(found * (np.abs(found) < _MOVING_LEVELS))

    recording = Recording.encoded(source, folder, 1, "540p:1800k").published(1)
    return ["A still camera: each segment's difference from the background", *_counts(recording, difference)]


def _counts(recording: Recording, estimate: Callable[[Image], Image]) -> list[str]:
    symbols = recording.random_symbols(0)
    with tempfile.TemporaryDirectory() as name:
        cleaned = _cleaned(recording.as_served(symbols, Path(name, "served.mp4")), Path(name, "cleaned.mp4"), estimate)
        detections = recording.read(pirated([cleaned], TREATMENTS["360p at 500 kbit/s"], Path(name, "copy.ts")))
    verdicts = [each.symbol == symbols[each.segment] for each in detections if each.symbol is not None]
    counts = verdicts.count(True), verdicts.count(False), len(symbols) - len(verdicts)
    return list(map(str, counts))


def _detail(lumas: Image, most: float) -> Image:
    """The mark stands still for a segment, so it is the faint detail of its own scale in the segment's mean picture."""
    cells = cv2.resize(lumas.mean(axis=0, dtype=np.float32), _GRID, interpolation=cv2.INTER_AREA)
    detail = (cells - cv2.GaussianBlur(cells, (0, 0), 2)).clip(-most, most)
    return np.asarray(cv2.resize(detail, _SIZE, interpolation=cv2.INTER_CUBIC))


def _cleaned(served: Path, out: Path, estimate: Callable[[Image], Image]) -> Path:
    raw = "-f", "rawvideo", "-s", "{}x{}".format(*_SIZE), "-r", 25, "-i", "-"
    dither = np.random.default_rng(0).random(_SIZE[::-1], np.float32)
    with av.open(served) as opened, ffmpeg.running(*raw, *ffmpeg.NEARLY_LOSSLESS, out) as encoder:
        frames = (frame.to_ndarray() for frame in opened.decode(video=0))
        while segment := list(islice(frames, _FRAMES_A_SEGMENT)):
            pictures: Image = np.stack(segment)
            lumas = pictures[:, : _SIZE[1]]
            lumas[:] = np.floor(lumas - estimate(lumas) + dither).clip(0, 255)
            encoder.feed(pictures.tobytes())
        encoder.finish()
    return out
