"""The matches that docs/figures/study.md reports, with the target means that the tests check."""

from typing import Any

from simulator.pirates.scenario import Scenario
from simulator.study.monte_carlo import Cell
from tracer_service.tracing.settings import EventSettings
from tracer_service.tracing.theory import channels

MILLION = 10**6


def event(users: int, scheme: str, **options: Any) -> EventSettings:
    return EventSettings(users, scheme, max_feeds=1, **options)


TEN = Scenario(10)
ALL_ONE = Scenario(10, "all-1")
PAPER: list[tuple[str, Cell]] = [
    ("`wald`", Cell(event(1000, "wald"), TEN, 200)),
    ("`wald`, delay 30", Cell(event(1000, "wald", delay_segments=30), Scenario(10, delay=30), 200)),
    ("`tardos`", Cell(event(1000, "tardos"), TEN, 60)),
    ("`group-testing`, found items leave", Cell(event(1000, "group-testing"), ALL_ONE, 1000)),
    ("`group-testing`, found items stay", Cell(event(1000, "group-testing", mode="observe"), ALL_ONE, 1000)),
    ("`tardos`, all-1 score and attack", Cell(event(1000, "tardos", score="all-1"), ALL_ONE, 200)),
    ("`tardos`, symmetric score", Cell(event(1000, "tardos", score="symmetric"), TEN, 20)),
    ("`tardos-non-adaptive`", Cell(event(1000, "tardos-non-adaptive"), TEN, 20)),
    ("`wald-two-sided`", Cell(event(1000, "wald-two-sided"), TEN, 50)),
    ("`wald-truncated`", Cell(event(1000, "wald-truncated"), TEN, 50)),
    ("`wald`, normalised", Cell(event(1000, "wald", normalise=True), TEN, 50)),
    ("`multi-score`", Cell(event(1000, "multi-score"), TEN, 50)),
    ("`curved`", Cell(event(1000, "curved"), TEN, 20)),
    ("`joint`", Cell(event(1000, "joint"), TEN, 10)),
]
# Each is a number of users, a scenario, and the most segments that `universal` may need on average.
TARGETS = [
    (1000, TEN, 3650),
    (MILLION, Scenario(1), 66),
    (MILLION, Scenario(3), 560),
    (MILLION, Scenario(5), 1400),
    (MILLION, TEN, 5200),
    (MILLION, ALL_ONE, 2000),
    (MILLION, Scenario(10, "majority"), 2400),
    (MILLION, Scenario(10, "minority"), 850),
    (MILLION, Scenario(10, "coin-flip"), 4150),
    (MILLION, Scenario(10, "scapegoat"), 800),
]
HARD_CASES = {
    "5 pirates, 5% symbol errors": Scenario(5, error_rate=0.05),
    "5 pirates, 10% errors with true confidences": Scenario(5, detector="soft", error_rate=0.1),
    "1 account that starts after 5,000 segments": Scenario(1, late=1, join_at=5000),
    "20 pirates": Scenario(20),
    "10 pirates, interleaving then all-1 from 2,000": Scenario(10, switch_to="all-1", switch_at=2000),
    "10 pirates, coin-flip then majority from 1,500": Scenario(10, "coin-flip", switch_to="majority", switch_at=1500),
    "1 pirate who swaps in 9 fresh accounts": Scenario(1, spares=9),
    "10 pirates, the worst θ for each decoder": Scenario(10, "worst-case", max_segments=50_000),
}


def _turns(pirates: int, turn: float, **options: Any) -> Scenario:
    return Scenario(pirates, "turns", turn=turn, max_segments=60_000, **options)


# Each scenario comes with the most segments that revision 2 may need on average, or None if it has no target.
TURNS = [
    (_turns(5, 15), 680),
    (_turns(10, 5), 3300),
    (_turns(10, 15), 1600),
    (_turns(10, 15, rotation=True), 2270),
    (_turns(25, 15), 4950),
    (_turns(50, 30, rotation=True), 9400),
    (_turns(3, 2.5), None),
    (_turns(7, 200), None),
    (_turns(12, 22, rotation=True, shares=(1, 2, 8) * 4), None),
    (_turns(16, 45, shares=tuple(range(1, 17))), None),
]
# The scenarios that are searched to find the hardest way for ten pirates to take turns.
SWITCHERS = [
    _turns(10, turn, rotation=rotation, shares=shares)
    for turn in (1, 1.5, 2, 3, 5)
    for rotation in (False, True)
    for shares in ([None, (1, 3) * 5] if turn in (2, 3) else [None])
]
AVERAGING = [
    (Scenario(pirates, "averaging", mix_noise=noise), target)
    for pirates, noise, target in [(5, 0.1, 430), (10, 0.1, 1080), (10, 0.05, 720), (20, 0.05, 1700)]
]
SCALES = (1.0, 0.7, 0.3, 1.25)


def _from_2000(offset: int, swapped: bool = False) -> Scenario:
    return Scenario(1, late=1, join_at=2000, offset=offset, swapped=swapped, offset_at=2000)


LONE_OUT_OF_STEP_TARGET = 250
OUT_OF_STEP = {
    "1 pirate, offset 1": Scenario(1, offset=1),
    "1 pirate, swapped": Scenario(1, swapped=True),
    "1 pirate, offset 1,000 and swapped": Scenario(1, offset=1000, swapped=True),
    "1 pirate, offset 1,000 from mid-feed": _from_2000(1000),
    "1 pirate, offset -1,000 from mid-feed": _from_2000(-1000),
    "1 pirate, swapped from mid-feed": _from_2000(0, swapped=True),
    "1 pirate, offset 7, 10% symbol errors": Scenario(1, offset=7, error_rate=0.1),
    "5 interleaving, offset 7": Scenario(5, offset=7),
    "5 voting minority, offset 7 and swapped": Scenario(5, "minority", offset=7, swapped=True),
    "5 averaging, offset 7 and swapped": Scenario(5, "averaging", offset=7, swapped=True),
}
# Each scenario comes with the most segments that it may need on average with 4 and with 8 variants, if it has targets.
VARIANTS = {
    "1": (Scenario(1), (32, 20)),
    "3 interleaving": (Scenario(3), None),
    "10 interleaving": (TEN, (2000, 1000)),
    "10, least informative": (Scenario(10, "worst-case"), (2400, 1400)),
    "10, coin-flip": (Scenario(10, "coin-flip"), (2400, 1400)),
    "10, always the first variant that they hold": (Scenario(10, "all-0"), (2400, 1400)),
    "10, majority": (Scenario(10, "majority"), None),
    "10, minority": (Scenario(10, "minority"), None),
    "10 in turns of 15 segments": (_turns(10, 15), None),
    "10 averaging, noise 0.1": (Scenario(10, "averaging"), None),
    "1, offset 7": (Scenario(1, offset=7), None),
    "1, offset 7 and swapped": (Scenario(1, offset=7, swapped=True), None),
}
# Scenarios for an event that has default settings except for its size.
EVERYDAY = {
    "1": Scenario(1),
    "1, read by a detector that is out of step": Scenario(1, offset=1),
    "3 interleaving": Scenario(3),
    "10 interleaving": TEN,
    "5 in turns of 30 seconds on average": _turns(5, 15),
    "10 in turns of 30 seconds on average": _turns(10, 15),
    "50 in turns of a minute, in rotation": _turns(50, 30, rotation=True),
    "5 averaging, noise 0.1": Scenario(5, "averaging"),
    "10 averaging, noise 0.1": Scenario(10, "averaging"),
}
# Short matches among few users, where a large epsilon makes false accusations common enough to count.
VARIANT_DETECTORS = {
    "a detector that always names the rarest variant": Scenario(3, detector="rarest"),
    "a detector that swaps the variants": Scenario(3, swapped=True),
}
FALSE_ACCUSATION_CASES = {
    **{attack: Scenario(3, attack) for attack in (*channels.RULES, "scapegoat", "worst-case")},
    "5% symbol errors": Scenario(3, error_rate=0.05),
    "true confidences": Scenario(3, detector="soft", error_rate=0.1),
    "a late account": Scenario(1, late=1, join_at=100),
    "twice max_colluders": Scenario(6),
    "a change of attack": Scenario(3, switch_to="minority", switch_at=30),
    "fresh accounts": Scenario(1, spares=4),
    "a detector that sends noise": Scenario(3, detector="noise"),
    "a detector that sends a constant": Scenario(3, detector="constant"),
    **VARIANT_DETECTORS,
    "overstated confidences": Scenario(3, detector="overconfident", error_rate=0.3),
    "confidences the wrong way round": Scenario(3, detector="backwards", error_rate=0.25),
    "turns": Scenario(3, "turns", turn=5),
    "averaging": Scenario(3, "averaging"),
    "mixes that lie": Scenario(3, "averaging", detector="lying-mix"),
}
# Longer matches, which start several corrections. The feed shows no user's copy, so no catch ends them early.
MISALIGNED_CASES = {
    "an offset that wanders": Scenario(1, late=1, join_at=10**6, detector="wandering", max_segments=1200),
    "a detector that steers the alignment": Scenario(1, late=1, join_at=10**6, detector="steering", max_segments=1200),
}


def careless(scheme: str, **options: Any) -> EventSettings:
    return event(64, scheme, max_colluders=3, epsilon=0.5, **options)
