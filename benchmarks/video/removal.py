"""A pirate with one account who knows how the mark is made, estimates it in each segment, and subtracts it."""

import tempfile
from concurrent.futures import ProcessPoolExecutor
from functools import partial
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


def measure() -> Table:
    with tempfile.TemporaryDirectory() as name, ProcessPoolExecutor(2) as pool:
        source = footage.reel([each.path for each in clips.CLIPS], _SIZE, Path(name, "source.mkv"), 3)
        recording = Recording.encoded(source, Path(name), 1, "540p:1800k").published(1)
        rows = list(pool.map(partial(_row, recording), _ATTACKS))
    return [["The estimate", "Right", "Wrong", "Not read"], *rows]


def _row(recording: Recording, attack: tuple[float, float]) -> list[str]:
    symbols = recording.random_symbols(0)
    with tempfile.TemporaryDirectory() as name:
        cleaned = _cleaned(recording.as_served(symbols, Path(name, "served.mp4")), Path(name, "cleaned.mp4"), *attack)
        detections = recording.read(pirated([cleaned], TREATMENTS["360p at 500 kbit/s"], Path(name, "copy.ts")))
    verdicts = [each.symbol == symbols[each.segment] for each in detections if each.symbol is not None]
    words = f"Up to {attack[0]:g} levels, subtracted {attack[1]:g}×" if attack[1] else "None"
    counts = verdicts.count(True), verdicts.count(False), len(symbols) - len(verdicts)
    return [words, *map(str, counts)]


def _estimate(lumas: Image, most: float) -> Image:
    """The mark stands still for a segment, so it is the faint detail of its own scale in the segment's mean picture."""
    cells = cv2.resize(lumas.mean(axis=0, dtype=np.float32), _GRID, interpolation=cv2.INTER_AREA)
    detail = (cells - cv2.GaussianBlur(cells, (0, 0), 2)).clip(-most, most)
    return np.asarray(cv2.resize(detail, _SIZE, interpolation=cv2.INTER_CUBIC))


def _cleaned(served: Path, out: Path, most: float, factor: float) -> Path:
    raw = "-f", "rawvideo", "-s", "{}x{}".format(*_SIZE), "-r", 25, "-i", "-"
    dither = np.random.default_rng(0).random(_SIZE[::-1], np.float32)
    with av.open(served) as opened, ffmpeg.running(*raw, *ffmpeg.NEARLY_LOSSLESS, out) as encoder:
        frames = (frame.to_ndarray() for frame in opened.decode(video=0))
        while segment := list(islice(frames, _FRAMES_A_SEGMENT)):
            pictures: Image = np.stack(segment)
            lumas = pictures[:, : _SIZE[1]]
            lumas[:] = np.floor(lumas - factor * _estimate(lumas, most) + dither).clip(0, 255)
            encoder.feed(pictures.tobytes())
        encoder.finish()
    return out
