"""How many segments are read right from copies that move, bend or hide the picture, and at what cost."""

import tempfile
import time
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass
from functools import partial
from itertools import product
from multiprocessing import get_context
from pathlib import Path

import cv2

from benchmarks.timing import Table
from benchmarks.video.clips import CLIPS
from simulator.video import direct, footage
from simulator.video.copies import MOVING, Treatment
from simulator.video.recording import Recording, pirated
from tracer_service.media.picture.reader import Reader

_STEADY = "Steady, for comparison"
_COPIES = {_STEADY: Treatment("scale=640:360", "800k"), **MOVING}
# This does not divide a segment's length, so that glances fall anywhere in a segment.
_GLANCE_SECONDS = 0.72


@dataclass(frozen=True)
class Outcome:
    segments: int
    right: int
    wrong: int
    cpu_seconds: float
    glances: list[bool]


def measure(seconds: float = 21, copies: int = len(_COPIES), accounts: int = 3) -> Table:
    names = list(_COPIES)[:copies]
    with tempfile.TemporaryDirectory() as folder, ProcessPoolExecutor(2, get_context("spawn")) as pool:
        # Fetch the clips here, so that two processes do not download one package at once.
        groups = [[each.path for each in CLIPS if each.tuned_on is tuned] for tuned in (True, False)]
        tuned, other = pool.map(
            partial(_outcomes, names, seconds, accounts), groups, [Path(folder, each) for each in "ab"]
        )
    rows = [["The pirate's copy", "Right, clips tuned on", "Right, other clips", "Wrong", "CPU", "Known at a glance"]]
    for name in names:
        both = tuned[name] + other[name]
        cost = sum(each.cpu_seconds for each in both) / sum(x.cpu_seconds for x in tuned[_STEADY] + other[_STEADY])
        glances = [glance for each in both for glance in each.glances]
        right = (
            f"{sum(x.right for x in each)} of {sum(x.segments for x in each)}" for each in (tuned[name], other[name])
        )
        wrong = str(sum(each.wrong for each in both))
        rows.append([name, *right, wrong, f"{cost:.1f}×", f"{sum(glances) / len(glances):.0%}"])
    return rows


def recorded(clips: list[Path], seconds: float, size: tuple[int, int], folder: Path) -> Recording:
    """Join the clips, and mark them in one-second segments."""
    folder.mkdir(exist_ok=True)
    source = footage.reel(clips, size, folder / "source.mkv", seconds / len(clips))
    return Recording.encoded(source, folder, 1, f"{size[1]}p").published(1)


def shown_symbols(recording: Recording, seed: int) -> dict[int, int]:
    """Leave out the first segment, so that there is a delay to find, and the last, which may be a single frame."""
    return dict(list(recording.random_symbols(seed).items())[1:-1])


def _outcomes(
    names: list[str], seconds: float, accounts: int, clips: list[Path], folder: Path
) -> dict[str, list[Outcome]]:
    cv2.setNumThreads(1)
    recording = recorded(clips, seconds, (960, 540), folder)
    found = dict[str, list[Outcome]]()
    for seed, name in product(range(accounts), names):
        symbols = shown_symbols(recording, seed)
        served = recording.as_served(symbols, folder / "served.mp4")
        copy = pirated([served], _COPIES[name], folder / "copy.mkv")
        # The first reading also loads the compiled code, so it is done twice.
        for _ in range(1 if found else 2):
            reader, began = Reader(direct.programme_of(recording), 1, is_live=False), time.process_time()
            read = {each.segment: each.symbol for each in direct.read(reader, copy) if each.symbol is not None}
            cpu_seconds = time.process_time() - began
        # Without decoded segments, which is the hardest case for a glance.
        reader = Reader(direct.programme_of(recording), 1, is_live=False)
        glances = list(map(reader.glance, direct.pictures(copy, lambda: _GLANCE_SECONDS)))
        right = len(read.items() & symbols.items())
        found.setdefault(name, []).append(Outcome(len(symbols), right, len(read) - right, cpu_seconds, glances))
    return found
