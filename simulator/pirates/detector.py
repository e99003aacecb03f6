"""Detectors, good and bad, reading the symbol that the pirates showed."""

from random import Random

from simulator.pirates.scenario import Scenario
from tracer_service.tracing.feed.record import Detection


def read(scenario: Scenario, segment: int, shown: int, random: Random) -> Detection:
    if random.random() < scenario.erasure_rate:
        return Detection(segment, None)
    if scenario.detector == "noise":
        return Detection(segment, random.getrandbits(1))
    if scenario.detector == "constant":
        return Detection(segment, 1)
    if scenario.detector == "plain":
        return Detection(segment, shown ^ (random.random() < scenario.error_rate))
    # The others meet hard and easy segments, with the same mean error rate.
    rate = scenario.error_rate
    doubt = rate + min(rate, 0.5 - rate) * random.uniform(-1, 1)
    claimed = {"soft": 1 - doubt, "overconfident": 1 - doubt / 100, "backwards": 0.5 + doubt}
    return Detection(segment, shown ^ (random.random() < doubt), claimed[scenario.detector])
