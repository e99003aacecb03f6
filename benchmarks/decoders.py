"""`universal` beside `wald` over a whole match: ten interleaving pirates among ten million users."""

import statistics
import time
import tracemalloc
from dataclasses import dataclass, field
from random import Random
from typing import Any

import numpy as np

from benchmarks.timing import MILLION, Table, floor, ms, one_core, times
from simulator.study.trial import new_tracer
from tracer_service.tracing.code.keyed import symbols_in
from tracer_service.tracing.feed.detection import Detection
from tracer_service.tracing.settings import EventSettings
from tracer_service.tracing.warm_up import warm_up

USERS = 10 * MILLION
_DECODERS: dict[str, dict[str, Any]] = {"`wald`": {"scheme": "wald"}, "`universal`": {}}


@dataclass
class _Match:
    options: dict[str, Any]
    steps: list[float] = field(default_factory=list)
    columns: list[float] = field(default_factory=list)
    catches: list[int] = field(default_factory=list)

    def __post_init__(self) -> None:
        self._tracer = new_tracer(EventSettings(USERS, max_feeds=1, **self.options), seed=0)
        self._random, self.pirates = Random(0), list(range(10))

    def play(self, segments: int) -> None:
        for segment in range(len(self.steps), len(self.steps) + segments):
            if not self.pirates:
                return
            began = time.perf_counter()
            column = self._tracer.code.column(segment)
            derived = time.perf_counter()
            symbol = int(symbols_in(column, np.array([self._random.choice(self.pirates)]))[0])
            for finding in self._tracer.detect(Detection(segment, symbol), column).findings:
                self.pirates.remove(finding.row)
                self.catches.append(segment)
            self.steps.append(time.perf_counter() - derived)
            self.columns.append(derived - began)


def _peak_bytes_per_user(options: dict[str, Any]) -> float:
    """In a run of its own, up to the third catch: tracing allocations slows everything down."""
    tracemalloc.start()
    match = _Match(options)
    while len(match.catches) < 3:
        match.play(16)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak / USERS


def measure() -> Table:
    warm_up()
    unit, matches = floor(USERS), list(map(_Match, _DECODERS.values()))
    with one_core():
        while any(match.pirates for match in matches):
            for match in matches:
                match.play(160)
    bare = [statistics.fmean(match.steps) for match in matches]
    whole = [cost + statistics.fmean(match.columns) for cost, match in zip(bare, matches, strict=True)]
    slowest = [max(zip(match.steps, range(len(match.steps)), strict=True)) for match in matches]
    late_catch = [max(match.steps[at] for at in match.catches if at >= 3000) for match in matches]
    return [
        ["", *_DECODERS, "`universal` / `wald`"],
        ["Mean per detection, column at hand", *map(ms, bare), times(bare[-1] / bare[0])],
        ["Mean per detection, column derived", *map(ms, whole), times(whole[-1] / whole[0])],
        ["Slowest catch from segment 3,000 on, in floors", *(times(cost / unit) for cost in late_catch), ""],
        ["Slowest step of all", *(f"{ms(cost)} at {step:,}" for cost, step in slowest), ""],
        [
            "Peak bytes per user, columns and scratch included",
            *(f"{_peak_bytes_per_user(each.options):.1f}" for each in matches),
            "",
        ],
    ]
