from itertools import groupby
from random import Random

import numpy as np
import pytest

from simulator.pirates.attacks import build_attack, worst_case
from simulator.pirates.coalition import Coalition
from simulator.pirates.detector import SimulatedDetector
from simulator.pirates.scenario import Scenario
from tracer_service import Detection, EventSettings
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
    assert sum(mix([1, 0, 0, 0], random)[1] for _ in range(4000)) / 4000 == pytest.approx(share, abs=0.03)
    assert {(bit, mix([bit] * size, random)[1]) for bit in (0, 1) for size in (1, 2, 4)} == {(0, 0), (1, 1)}


@pytest.mark.parametrize(
    ("attack", "shown"),
    [
        ("majority", {1}),
        ("minority", {3}),
        ("all-0", {1}),
        ("all-1", {3}),
        ("coin-flip", {1, 2, 3}),
        ("worst-case", {1, 2, 3}),
    ],
)
def test_with_more_variants_each_attack_shows_only_what_it_holds(attack, shown):
    mix, random = build_attack(attack, EventSettings(100, variants=5), None), Random(0)
    assert {mix([1, 2, 1, 3, 2, 1], random).index(1) for _ in range(200)} == shown


def test_pirates_join_leave_after_their_delay_and_are_replaced():
    coalition = Coalition(Scenario(3, late=1, join_at=10, spares=1), SETTINGS, Random(0))
    coalition.cut_off(0, 20)
    assert [coalition.active(segment) for segment in (9, 10, 20, 21)] == [[0, 1], [0, 1, 2], [0, 1, 2], [1, 2, 3]]


def turns_taken(segments, **options):
    """Each account holds its own number, so the feed shows who is on air."""
    coalition = Coalition(Scenario(3, "turns", **options), EventSettings(100, variants=3), Random(0))
    shown = [coalition.restream(segment, {0: 0, 1: 1, 2: 2}).index(1) for segment in range(segments)]
    return [(account, len(list(turn))) for account, turn in groupby(shown)]


def test_turns_last_as_long_as_asked_and_follow_the_shares():
    assert turns_taken(16, turn=4, rotation=True) == [(0, 4), (1, 4), (2, 4), (0, 4)]
    assert turns_taken(14, turn=4, rotation=True, shares=(1, 2, 3)) == [(0, 2), (1, 4), (2, 6), (0, 2)]
    lengths = [length for _, length in turns_taken(30_000, turn=7.5)]
    assert (np.mean(lengths), min(lengths)) == (pytest.approx(7.5, rel=0.05), 1)


def test_an_average_is_read_shrunk_and_then_misnumbered_and_swapped():
    scenario = Scenario(4, "averaging", mix_noise=0, mix_scale=0.5, offset=-20, swapped=True, offset_at=10)
    shown = Coalition(scenario, SETTINGS, Random(0)).restream(0, dict(enumerate([1, 0, 0, 0])))
    readings = [SimulatedDetector(scenario, Random(0)).read(segment, shown) for segment in (9, 10, 25)]
    assert readings == [Detection(9, 0, mix=0.375), None, Detection(5, 1, mix=0.625)]


def test_the_search_finds_an_attack_worse_than_every_named_one():
    scheme = build_scheme(SETTINGS)

    def best_drift(theta):
        return max(drift(score, theta, scheme.biases).mu1 for score in scheme.scores())

    found = best_drift(worst_case(SETTINGS, 10))
    assert 0 < found < 0.95 * min(best_drift(channels.named(attack, 10)) for attack in channels.RULES)
