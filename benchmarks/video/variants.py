"""Real footage with four and eight variants beside two: catching, picture quality and CPU."""

import asyncio
import statistics
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor
from dataclasses import replace
from functools import partial
from pathlib import Path

from benchmarks.timing import MILLION, Table, times
from benchmarks.video import catching, clips, cost, quality
from simulator.video import chains, demo, direct, footage
from simulator.video.copies import TREATMENTS
from simulator.video.recording import Recording, pirated
from tracer_service.media.picture.reader import Reader

_COUNTS, _SIZE, _LADDER = (2, 4, 8), (768, 432), {432: 1200}
_SEGMENTS, _CODES, _AVERAGING_CODES = {2: 110, 4: 60, 8: 40}, 4, 3
_LIVE_SIZE, _LIVE_RUNS = (426, 240), 3


def measure() -> Table:
    rows = [
        [
            "Variants",
            "One pirate",
            "With a perfect detector",
            "Ratio",
            "Three who average",
            "Encoder's CPU against ffmpeg's",
            "Watcher's CPU for a further source",
        ]
    ]
    for variants in _COUNTS:
        with tempfile.TemporaryDirectory() as name, ProcessPoolExecutor(2) as pool:
            folder, segments = Path(name), _SEGMENTS[variants]
            source = clips.reel(segments, folder / "source.mkv", _SIZE)
            encoding, unmarked = cost.encoding(source, folder, _LADDER, variants)
            recording = Recording(folder).published(1)
            lone = pool.map(partial(catching.lone, recording), range(_CODES))
            read, perfect = map(statistics.mean, zip(*lone, strict=True))
            codes = range(_AVERAGING_CODES)
            averaging = statistics.mean(catching.averaging(recording, pool, [lambda x: x], each)[0] for each in codes)
            further = _further_source(recording)
        figures = (
            f"{read:.1f}",
            f"{perfect:.1f}",
            times(read / perfect),
            f"{averaging:,.0f}",
            times(encoding / unmarked),
        )
        rows.append([str(variants), *figures, f"{1000 * further:.0f} ms a segment"])
    return rows


def _further_source(recording: Recording) -> float:
    """The core-seconds a segment to decode and read a copy, once another source has had the originals decoded."""
    symbols = dict(list(recording.random_symbols(0).items())[: min(_SEGMENTS.values()) - 1])
    served = recording.as_served(symbols, recording.folder / "served.mp4")
    copy = pirated([served], TREATMENTS["360p at 500 kbit/s"], recording.folder / "copy.ts")
    programme = direct.programme_of(recording, 4 << 30)
    direct.read(Reader(programme, 1, is_live=False), copy)
    began = time.process_time()
    assert len(direct.read(Reader(programme, 1, is_live=False), copy)) >= 0.9 * len(symbols)
    return (time.process_time() - began) / len(symbols)


def vmaf() -> Table:
    with ProcessPoolExecutor(2) as pool:
        return [["Clip", "Tuned on", "Lost to the mark with 8 variants"], *pool.map(_lost, clips.CLIPS)]


def _lost(clip: clips.Clip) -> list[str]:
    name, tuned_on, _, _, lost, _ = quality.row(clip, variants=8)
    return [name, tuned_on, lost]


def live() -> Table:
    with tempfile.TemporaryDirectory() as name:
        video = footage.reel([each.path for each in clips.CLIPS], _LIVE_SIZE, Path(name, "reel.mkv"), 3.7)
        chain = partial(chains.ProductChain, video=video, size=_LIVE_SIZE, segment_seconds=1)
        rows = [["The pirate's playlist holds", "From starting `tracer watch` to the 403", "Caught at segment"]]
        for held in (1, 6):
            scenario = replace(demo.Scenario(MILLION, 1, variants=8), head_start=held)
            rows.append(
                [
                    f"{held} s",
                    *catching.live_figures([asyncio.run(demo.run(scenario, chain)) for _ in range(_LIVE_RUNS)]),
                ]
            )
    return rows
