"""Simulated detectors, both accurate and faulty, that read the picture that the pirates show."""

from collections.abc import Callable
from dataclasses import replace
from random import Random
from typing import Any

from simulator.pirates.attacks import Picture, copy_of
from simulator.pirates.scenario import Scenario
from tracer_service.errors import UserError
from tracer_service.tracing.feed.detection import Detection
from tracer_service.tracing.theory.restreams import read_shares, swapped_order

# A "wandering" or "steering" detector keeps each alignment for this many segments: just long enough for the service to
# lock on to it and start a correction.
_ALIGNMENT_SEGMENTS = 200


class SimulatedDetector:
    def __init__(self, scenario: Scenario, random: Random, bias: Callable[[int], Any] | None = None) -> None:
        """`bias` gives a segment's secret bias, which only the "rarest" detector uses."""
        if scenario.detector == "rarest" and not bias:
            raise UserError("the detector rarest needs the event's secret biases, so only `tracer-sim study` has it")
        self._scenario, self._random, self._bias = scenario, random, bias
        self._offset, self._order = scenario.offset, list[int]()
        self._opening: list[Picture] = []

    def read(self, segment: int, shown: Picture) -> Detection | None:
        """Read a picture. Return None if the reported segment number would be negative."""
        scenario, random, variants = self._scenario, self._random, len(shown)
        self._order = self._order or (swapped_order(variants) if scenario.swapped else [*range(variants)])
        if scenario.detector == "wandering" and segment % _ALIGNMENT_SEGMENTS == 0:
            self._offset = random.randint(-_ALIGNMENT_SEGMENTS, _ALIGNMENT_SEGMENTS)
            self._order = random.sample(range(variants), variants)
        if scenario.detector == "steering":
            shown = self._replayed(segment, shown)
        if scenario.detector == "rarest" and self._bias:
            biases = bias if isinstance(bias := self._bias(segment), list) else [1 - bias, bias]
            shown = copy_of(biases.index(min(biases)), variants)
        if segment >= scenario.offset_at:
            segment, shown = segment + self._offset, [shown[each] for each in self._order]
        return self._reading(segment, shown) if segment >= 0 else None

    def _replayed(self, segment: int, shown: Picture) -> Picture:
        """Repeat the first readings with a few changed, so that each repeat is another try at the same columns."""
        if len(self._opening) < _ALIGNMENT_SEGMENTS:
            self._opening.append(shown)
            return shown
        earlier = self._opening[segment % _ALIGNMENT_SEGMENTS]
        return earlier[::-1] if self._random.random() < 0.05 else earlier

    def _reading(self, segment: int, shown: Picture) -> Detection:
        scenario, random = self._scenario, self._random
        if random.random() < scenario.erasure_rate:
            return Detection(segment, None)
        if scenario.detector == "lying-mix":
            # Values that often match the picture exactly make the decoder trust them, and so give the false ones much
            # weight.
            lie = random.choice([shown, shown, shown[::-1], [random.randint(0, 3) / 3 for _ in shown]])
            return Detection(segment, shares=lie)
        if "averaging" in (scenario.attack, scenario.switch_to) and scenario.detector not in ("noise", "constant"):
            shares = read_shares(shown, scenario.mix_noise, scenario.mix_scale, random)
            return replace(self._symbol(segment, shares), shares=shares)
        return self._symbol(segment, shown)

    def _symbol(self, segment: int, shown: Picture) -> Detection:
        kind, rate, random = self._scenario.detector, self._scenario.error_rate, self._random
        if kind == "noise":
            return Detection(segment, random.randrange(len(shown)))
        if kind == "constant":
            return Detection(segment, 1)
        doubt, symbol, confidence = rate, shown.index(max(shown)), 1.0
        if kind in ("soft", "overconfident", "backwards"):
            # These detectors see both hard and easy segments. The mean error rate is still `rate`.
            doubt += min(rate, 0.5 - rate) * random.uniform(-1, 1)
            confidence = {"soft": 1 - doubt, "overconfident": 1 - doubt / 100, "backwards": 0.5 + doubt}[kind]
        if (draw := random.random()) < doubt:
            symbol = (symbol + 1 + int(draw / doubt * (len(shown) - 1))) % len(shown)
        return Detection(segment, symbol, confidence)
