"""Mean catch times against the references. docs/figures/study.md has the same rows with more runs."""

import numpy as np
import pytest

from simulator.pirates.scenario import Scenario
from simulator.study import trial
from simulator.study.cases import HARD_CASES, MILLION, TARGETS, event

pytestmark = pytest.mark.slow


def trials(settings, scenario, runs):
    return [trial.run(settings, scenario, seed, innocents=False) for seed in range(runs)]


def mean_segments(settings, scenario, runs):
    return np.mean([each.segments for each in trials(settings, scenario, runs)])


@pytest.mark.parametrize(
    ("settings", "attack", "runs", "reference"),
    [
        (event(1000, "wald"), "interleaving", 100, 3230),
        (event(1000, "tardos"), "interleaving", 20, 9467),
        (event(1000, "group-testing"), "all-1", 100, 316),
        (event(1000, "group-testing", mode="observe"), "all-1", 200, 397),
    ],
    ids=["wald", "tardos", "group-testing", "group-testing-found-stay"],
)
def test_the_papers_schemes_are_within_three_percent(settings, attack, runs, reference):
    assert mean_segments(settings, Scenario(10, attack), runs) == pytest.approx(reference, rel=0.03)


def test_a_delay_of_30_taints_at_most_270_segments():
    tainted = [each.tainted for each in trials(event(1000, "wald", delay_segments=30), Scenario(10, delay=30), 10)]
    assert 200 < min(tainted) <= max(tainted) <= 270


@pytest.mark.parametrize(("users", "scenario", "target"), TARGETS, ids=lambda value: getattr(value, "attack", value))
def test_universal_reaches_its_targets(users, scenario, target):
    assert mean_segments(event(users, "universal"), scenario, min(100, max(20, 50_000 // target))) <= target


@pytest.mark.parametrize("case", [name for name, scenario in HARD_CASES.items() if scenario.pirates <= 5])
def test_universal_beats_wald_in_hard_cases(case):
    wald, universal = (mean_segments(event(MILLION, name), HARD_CASES[case], 6) for name in ("wald", "universal"))
    assert universal < wald


def test_the_worst_theta_holds_out_at_most_half_as_long_again():
    settings = event(MILLION, "universal")
    assert mean_segments(settings, Scenario(10, "worst-case"), 8) <= 1.5 * mean_segments(settings, Scenario(10), 8)
