"""How many segments are read right from each kind of pirate's copy, and how true the confidences are."""

import tempfile
from concurrent.futures import ProcessPoolExecutor
from itertools import pairwise
from pathlib import Path

from benchmarks.timing import Table
from benchmarks.video.clips import CLIPS, Clip
from simulator.video.copies import TREATMENTS
from simulator.video.recording import Recording, pirated

_SECONDS = 20
# The copy starts this many segments into the programme, so that the reader has a delay to find.
_LATE = 3
# For each segment that the pirate showed: whether its symbol was right, or None if it had none, and the confidence.
Outcomes = list[tuple[bool | None, float]]


def measure() -> Table:
    with ProcessPoolExecutor(2) as pool:
        by_clip = dict(zip(CLIPS, pool.map(read_copies, CLIPS), strict=True))
    rows = [["The pirate's copy", "Right, clips tuned on", "Right, other clips", "Wrong", "Not read", "Worst clip"]]
    for name in TREATMENTS:
        groups = [
            [x for clip, found in by_clip.items() if clip.tuned_on is tuned for x in found[name]]
            for tuned in (True, False)
        ]
        verdicts = [right for group in groups for right, _ in group]
        worst = min(by_clip, key=lambda clip: _share(by_clip[clip][name]))
        lowest = "" if _share(by_clip[worst][name]) == 1 else f"{worst.name}, {_share(by_clip[worst][name]):.0%}"
        counts = str(verdicts.count(False)), str(verdicts.count(None))
        rows.append([name, *(f"{_share(group):.1%}" for group in groups), *counts, lowest])
    _print_calibration([each for found in by_clip.values() for outcomes in found.values() for each in outcomes])
    return rows


def read_copies(clip: Clip) -> dict[str, Outcomes]:
    with tempfile.TemporaryDirectory() as name:
        folder, found = Path(name), dict[str, Outcomes]()
        recording = Recording.encoded(clip.looped(_LATE + _SECONDS, folder / "source.mp4"), folder, 1).published(1)
        symbols = dict(list(recording.random_symbols(CLIPS.index(clip)).items())[_LATE : _LATE + _SECONDS])
        served = recording.as_served(symbols, folder / "served.mp4")
        for name, treatment in TREATMENTS.items():
            detections = recording.read(pirated([served], treatment, folder / "copy.mkv"))
            read = {each.segment: each for each in detections if each.symbol is not None}
            found[name] = [
                (read[at].symbol == symbols.get(at), read[at].confidence) if at in read else (None, 0.5)
                for at in symbols.keys() | read.keys()
            ]
    return found


def _share(outcomes: Outcomes) -> float:
    return sum(right is True for right, _ in outcomes) / len(outcomes)


def _print_calibration(outcomes: Outcomes) -> None:
    for low, high in pairwise((0.5, 0.9, 0.99, 1.01)):
        chosen = [(right, sure) for right, sure in outcomes if right is not None and low <= sure < high]
        wrong, expected = sum(not right for right, _ in chosen), sum(1 - sure for _, sure in chosen)
        print(f"Confidence from {low}: {len(chosen):,} symbols, {wrong} wrong, {expected:.1f} expected to be.")
