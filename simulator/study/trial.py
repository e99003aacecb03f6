"""One seeded match in process: simulated pirates against the production tracing code, with no servers."""

import hashlib
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import count
from random import Random

import numpy as np

from simulator.pirates.attacks import Picture, copy_of
from simulator.pirates.coalition import Coalition
from simulator.pirates.detector import SimulatedDetector
from simulator.pirates.scenario import Scenario
from tracer_service.tracing.code.keyed import Code, KeyedCode, padded, planes_for
from tracer_service.tracing.feed.record import Outcome
from tracer_service.tracing.feed.tracer import FeedTracer
from tracer_service.tracing.kernels.arrays import Bits
from tracer_service.tracing.schemes import build_scheme
from tracer_service.tracing.settings import EventSettings

_WINDOW = 256
_SMALL_CODE = 256


@dataclass(frozen=True)
class Trial:
    # How many segments had been played when each pirate account was caught, in order.
    catches: tuple[int, ...]
    all_caught: bool
    innocents_accused: int
    segments: int
    tainted: int


def new_tracer(settings: EventSettings, seed: int, rows: int | None = None) -> FeedTracer:
    """Return a FeedTracer whose code is derived from the seed. If `rows` is given, it has only that many users.

    A pirate's score and shortlisting depend only on their own row and on who was caught. So while no innocent user is
    accused, leaving out the innocent rows changes no catch. The exception is joint decoding, which scores pairs of
    users.
    """
    scheme = build_scheme(settings)
    key = hashlib.sha256(f"trial {seed}".encode()).digest()
    return FeedTracer(scheme, KeyedCode(key, rows or settings.users, scheme.biases))


def play(tracer: FeedTracer, scenario: Scenario, seed: int) -> Trial:
    """Play until every pirate is caught or the segments run out. The pirates hold the first rows."""
    random, settings = Random(seed), tracer.scheme.settings
    coalition, detector = Coalition(scenario, settings, random), SimulatedDetector(scenario, random, tracer.code.bias)
    catches: list[int] = []
    innocents = tainted = 0
    segments = _segments(tracer.code, scenario.accounts)
    for segment, (symbols, column) in zip(range(scenario.max_segments), segments, strict=False):
        held = {account: symbols[account] for account in coalition.active(segment)}
        shown = coalition.restream(segment, held) if held else _strangers_copy(tracer.code, segment, random)
        if (detection := detector.read(segment, shown)) is None:
            continue
        result = tracer.detect(detection, column if detection.segment == segment else None)
        tainted += result.outcome is Outcome.TAINTED
        for finding in result.findings:
            if finding.row >= scenario.accounts:
                innocents += 1
                continue
            catches.append(segment + 1)
            if settings.mode == "enforce":
                coalition.cut_off(finding.row, segment + scenario.delay)
        if len(catches) == scenario.accounts or len(tracer.history) == tracer.scheme.length:
            break
    return Trial(tuple(catches), len(catches) == scenario.accounts, innocents, segment + 1, tainted)


def _strangers_copy(code: Code, segment: int, random: Random) -> Picture:
    """Until a pirate account joins, the feed shows a copy that belongs to none of this event's users."""
    bias = code.bias(segment)
    symbol = random.random() < bias if code.variants == 2 else random.choices(range(code.variants), bias)[0]
    return copy_of(symbol, code.variants)


def _segments(code: Code, accounts: int) -> Iterator[tuple[list[int], Bits | None]]:
    """Yield the pirates' symbols for each segment.

    For a small code, also yield the column, which is quicker in bulk.
    """
    small = code.users <= _SMALL_CODE
    for first in count(0, _WINDOW):
        rows = code.rows(range(padded(code.users) if small else accounts), first + np.arange(_WINDOW)).T
        planes = rows[:, None] >> np.arange(planes_for(code.variants), dtype=np.uint8)[:, None] & 1
        columns = np.ascontiguousarray(np.packbits(planes, axis=2)) if small else [None] * _WINDOW
        yield from zip(rows[:, :accounts].tolist(), columns, strict=True)


def run(settings: EventSettings, scenario: Scenario, seed: int, innocents: bool = True) -> Trial:
    keep_all = innocents or settings.scheme == "joint"
    return play(new_tracer(settings, seed, None if keep_all else scenario.accounts), scenario, seed)
