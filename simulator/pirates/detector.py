"""Simulated detectors, both accurate and faulty, that read the picture that the pirates show."""

from dataclasses import replace
from random import Random

from simulator.pirates.scenario import Scenario
from tracer_service.tracing.feed.detection import Detection
from tracer_service.tracing.theory.restreams import read_mix

# A "wandering" or "steering" detector keeps each alignment for this many segments: just long enough for the service to
# lock on to it and start a correction.
_ALIGNMENT_SEGMENTS = 200


class SimulatedDetector:
    def __init__(self, scenario: Scenario, random: Random) -> None:
        self._scenario, self._random = scenario, random
        self._offset, self._swapped = scenario.offset, scenario.swapped
        self._opening: list[float] = []

    def read(self, segment: int, shown: float) -> Detection | None:
        """Read a picture whose share of B is `shown`. Return None if the reported segment number would be negative."""
        scenario, random = self._scenario, self._random
        if scenario.detector == "wandering" and segment % _ALIGNMENT_SEGMENTS == 0:
            self._offset = random.randint(-_ALIGNMENT_SEGMENTS, _ALIGNMENT_SEGMENTS)
            self._swapped = random.random() < 0.5
        if scenario.detector == "steering":
            shown = self._replayed(segment, shown)
        if segment >= scenario.offset_at:
            segment, shown = segment + self._offset, 1 - shown if self._swapped else shown
        return self._reading(segment, shown) if segment >= 0 else None

    def _replayed(self, segment: int, shown: float) -> float:
        """Repeat the first readings with a few flipped, so that each repeat is another try at the same columns."""
        if len(self._opening) < _ALIGNMENT_SEGMENTS:
            self._opening.append(shown)
            return shown
        earlier = self._opening[segment % _ALIGNMENT_SEGMENTS]
        return 1 - earlier if self._random.random() < 0.05 else earlier

    def _reading(self, segment: int, shown: float) -> Detection:
        scenario, random = self._scenario, self._random
        if random.random() < scenario.erasure_rate:
            return Detection(segment, None)
        if scenario.detector == "lying-mix":
            # Values that often match the picture exactly make the decoder trust them, and so give the false ones much
            # weight.
            lie = random.choice([shown, shown, 1 - shown, random.randint(0, 3) / 3])
            return Detection(segment, mix=lie)
        if "averaging" in (scenario.attack, scenario.switch_to) and scenario.detector not in ("noise", "constant"):
            mix = read_mix(shown, scenario.mix_noise, scenario.mix_scale, random)
            return replace(self._symbol(segment, int(mix > 0.5)), mix=mix)
        return self._symbol(segment, round(shown))

    def _symbol(self, segment: int, shown: int) -> Detection:
        kind, rate, random = self._scenario.detector, self._scenario.error_rate, self._random
        if kind == "noise":
            return Detection(segment, random.getrandbits(1))
        if kind == "constant":
            return Detection(segment, 1)
        if kind not in ("soft", "overconfident", "backwards"):
            return Detection(segment, shown ^ (random.random() < rate))
        # These detectors see both hard and easy segments. The mean error rate is still `rate`.
        doubt = rate + min(rate, 0.5 - rate) * random.uniform(-1, 1)
        claimed = {"soft": 1 - doubt, "overconfident": 1 - doubt / 100, "backwards": 0.5 + doubt}
        return Detection(segment, shown ^ (random.random() < doubt), claimed[kind])
