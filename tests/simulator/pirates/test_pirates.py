from random import Random

import pytest

from simulator.pirates.attacks import build_attack, worst_case
from simulator.pirates.coalition import Coalition
from simulator.pirates.scenario import Scenario
from tracer_service import EventSettings
from tracer_service.tracing.schemes import build_scheme
from tracer_service.tracing.theory import channels
from tracer_service.tracing.theory.scores import drift

SETTINGS = EventSettings(1000)


@pytest.mark.parametrize(
    ("attack", "theta", "share"),
    [
        ("interleaving", None, 0.25),
        ("all-1", None, 1),
        ("all-0", None, 0),
        ("majority", None, 0),
        ("minority", None, 1),
        ("coin-flip", None, 0.5),
        ("scapegoat", None, 1),
        ("interleaving", [0, 0.9, 0.1, 0.1, 1], 0.9),
    ],
)
def test_each_attack_mixes_as_its_name_says_and_obeys_the_marking_assumption(attack, theta, share):
    mix, random = build_attack(attack, SETTINGS, theta), Random(0)
    assert sum(mix([1, 0, 0, 0], random) for _ in range(4000)) / 4000 == pytest.approx(share, abs=0.03)
    assert {(bit, mix([bit] * size, random)) for bit in (0, 1) for size in (1, 2, 4)} == {(0, 0), (1, 1)}


def test_pirates_join_leave_after_their_delay_and_are_replaced():
    coalition = Coalition(Scenario(3, late=1, join_at=10, spares=1), SETTINGS, Random(0))
    coalition.cut_off(0, 20)
    assert [coalition.active(segment) for segment in (9, 10, 20, 21)] == [[0, 1], [0, 1, 2], [0, 1, 2], [1, 2, 3]]


def test_the_search_finds_an_attack_worse_than_every_named_one():
    scheme = build_scheme(SETTINGS)

    def best_drift(theta):
        return max(drift(score, theta, scheme.biases).mu1 for score in scheme.scores())

    found = best_drift(worst_case(SETTINGS, 10))
    assert 0 < found < 0.95 * min(best_drift(channels.named(attack, 10)) for attack in channels.RULES)
