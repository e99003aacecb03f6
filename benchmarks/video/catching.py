"""How soon pirates are caught among a million users, from what `tracer watch` reads in their copies."""

import asyncio
import statistics
import tempfile
from collections.abc import Callable, Iterable, Sequence
from concurrent.futures import ProcessPoolExecutor
from dataclasses import replace
from functools import partial
from pathlib import Path

from benchmarks.timing import MILLION, Table, times
from benchmarks.video import clips
from simulator.video import chains, demo, footage
from simulator.video.copies import TREATMENTS
from simulator.video.recording import Recording, pirated
from tracer_service import Detection, EventSettings, Tracer

_SEGMENTS, _LONE_PIRATES, _MOST_ROUNDS, _LIVE_RUNS = 110, 4, 28, 2
_PIRATES = ["user-17", "user-400000", "user-999999"]


def measure() -> Table:
    with tempfile.TemporaryDirectory() as name, ProcessPoolExecutor(2) as pool:
        source = clips.reel(_SEGMENTS, Path(name, "source.mkv"))
        recording = Recording.encoded(source, Path(name), 1, "540p:1800k").published(1)
        alone = list(pool.map(partial(lone, recording), range(_LONE_PIRATES)))
        with_mix, without = averaging(recording, pool, [lambda each: each, lambda each: replace(each, mix=None)])
    read, perfect = (statistics.mean(each) for each in zip(*alone, strict=True))
    return [
        ["Pirates", "Segments until all are caught", "Against", "Ratio"],
        ["One account", f"{read:.1f}", f"{perfect:.1f} with a perfect detector", times(read / perfect)],
        ["Three, averaged", f"{with_mix:,}", f"{without:,} without `mix`", times(with_mix / without)],
    ]


def _event(recording: Recording, seed: int, mode: str = "enforce") -> Tracer:
    tracer = Tracer(
        EventSettings(MILLION, segment_seconds=1, mode=mode, variants=len(recording.variants)), seed.to_bytes(32)
    )
    tracer.enrol(f"user-{number}" for number in range(MILLION))
    return tracer


def _read(recording: Recording, patterns: list[list[int]]) -> list[Detection]:
    with tempfile.TemporaryDirectory() as name:
        copies = [
            recording.as_served(dict(enumerate(each)), Path(name, f"{at}.mp4")) for at, each in enumerate(patterns)
        ]
        return recording.read(pirated(copies, TREATMENTS["360p at 500 kbit/s"], Path(name, "copy.ts")))


def _caught_after(tracer: Tracer, detections: Iterable[Detection], pirates: list[str]) -> int | None:
    for each in detections:
        tracer.detect("tv", each.segment, each.symbol, each.confidence, each.mix, each.shares)
        accused = {accusation.user for accusation in tracer.accusations}
        assert accused <= set(pirates), "an innocent user was accused"
        if accused == set(pirates):
            return each.segment + 1
    return None


def lone(recording: Recording, seed: int) -> tuple[int, int]:
    """The segments to a catch from what is read, and with a perfect detector."""
    pattern = (tracer := _event(recording, seed)).pattern(_PIRATES[0], 0, len(recording.listed()))
    read = _caught_after(tracer, _read(recording, [pattern]), _PIRATES[:1])
    perfect = _caught_after(_event(recording, seed), map(Detection, range(len(pattern)), pattern), _PIRATES[:1])
    assert read and perfect, "the pirate was not caught"
    return read, perfect


def averaging(
    recording: Recording,
    pool: ProcessPoolExecutor,
    detectors: Sequence[Callable[[Detection], Detection]],
    seed: int = 0,
) -> list[int]:
    """The segments to the last catch, for each way of passing on what is read.

    The programme is played again for each round of segments. Nobody is cut off, so one copy serves every count.
    """
    tracers, segments = [_event(recording, seed, "observe") for _ in detectors], len(recording.listed())
    counts = [0] * len(detectors)
    for first in range(0, _MOST_ROUNDS, 2):
        starts = [first * segments, (first + 1) * segments]
        rounds = [[tracers[0].pattern(user, start, segments) for user in _PIRATES] for start in starts]
        read = zip(starts, pool.map(partial(_read, recording), rounds), strict=True)
        detections = [replace(each, segment=start + each.segment) for start, found in read for each in found]
        for at, (tracer, detector) in enumerate(zip(tracers, detectors, strict=True)):
            counts[at] = counts[at] or _caught_after(tracer, map(detector, detections), _PIRATES) or 0
        if all(counts):
            return counts
    raise AssertionError(f"not all were caught: {counts}")


def live_figures(outcomes: Sequence[demo.Outcome]) -> list[str]:
    assert all(each.succeeded for each in outcomes), outcomes
    seconds = ", ".join(f"{max(each.refused_by_edge.values()):.1f}" for each in outcomes)
    return [f"{seconds} s", ", ".join(str(each.report.caught[0]["segment"]) for each in outcomes)]


def live() -> Table:
    """Each run is a whole live match with a new code, as in `make demo-video`."""
    rows = [["The pirate's playlist holds", "From starting `tracer watch` to the 403", "Caught at segment"]]
    with tempfile.TemporaryDirectory() as name:
        video = footage.reel([each.path for each in clips.CLIPS], (960, 540), Path(name, "reel.mkv"), 3.7)
        for held, words in ((1, "One second"), (60, "A minute")):
            scenario, chain = demo.Scenario(MILLION, 1, head_start=held), partial(chains.ProductChain, video=video)
            rows.append([words, *live_figures([asyncio.run(demo.run(scenario, chain)) for _ in range(_LIVE_RUNS)])])
    return rows
