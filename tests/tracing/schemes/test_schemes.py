import math

import numpy as np
import pytest

from simulator.pirates.scenario import Scenario
from simulator.study import trial
from tests.support.schemes import VARIANTS, attack_for
from tracer_service import Detection, EventSettings, SettingsError, Threat, plan
from tracer_service.tracing.feed.record import Outcome
from tracer_service.tracing.schemes import SCHEMES, build_scheme


def paper(scheme, **options):
    return EventSettings(1000, scheme, max_feeds=1, **options)


def test_the_papers_parameters_are_reproduced():
    wald, tardos = plan(paper("wald")), plan(paper("tardos"))
    assert (round(wald["threshold"], 2), round(wald["mu0"], 5), round(wald["mu1"], 5)) == (13.82, -0.00343, 0.00382)
    assert (tardos["length"], round(tardos["threshold_start"], 2), round(tardos["threshold"], 4)) == (
        17953,
        68.41,
        6.9078,
    )
    group = plan(paper("tardos", score="all-1"))
    assert (group["length"], group["mu0"], group["threshold_start"]) == (459, None, None)


@pytest.mark.parametrize(
    ("users", "scheme", "pirates", "measured"),
    [
        (1000, "wald", 10, 3230),
        (10**6, "wald", 1, 304),
        (10**6, "wald", 5, 1840),
        (1000, "tardos", 10, 9467),
        (1000, "group-testing", 10, 316),
        (10**6, "universal", 3, 506),
        (10**6, "universal", 10, 4934),
    ],
)
def test_the_planner_is_within_a_tenth_of_measured_catch_times(users, scheme, pirates, measured):
    catch = plan(EventSettings(users, scheme, max_feeds=1, delay_segments=30))["catch"][pirates - 1]
    assert catch["delay_segments"] == 30 * (pirates - 1)
    assert catch["segments"] - catch["delay_segments"] == pytest.approx(measured, rel=0.1)
    assert catch["minutes"] == pytest.approx(catch["segments"] / 30, abs=0.06)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("threat", "scenario"),
    [
        (Threat("turns", 4, turn=20, rotation=True), Scenario(4, "turns", turn=20, rotation=True)),
        (Threat("averaging", 5, mix_scale=0.5), Scenario(5, "averaging", mix_scale=0.5)),
        (Threat(None, 1, offset=-9, swapped=True), Scenario(1, offset=9, swapped=True)),
    ],
    ids=["turns", "averaging", "out-of-step"],
)
def test_the_planner_is_within_a_tenth_of_the_simulator_against_other_threats(threat, scenario):
    settings = EventSettings(10**6)
    measured = np.mean([trial.run(settings, scenario, seed, innocents=False).segments for seed in range(25)])
    [catch] = plan(settings, threat)["catch"]
    assert catch["segments"] == pytest.approx(measured, rel=0.1)


def test_the_planner_gives_no_time_where_nobody_is_caught():
    catches = plan(EventSettings(1000, "tardos", max_colluders=2), Threat(offset=1))["catch"]
    assert [(each["pirates"], each["segments"]) for each in catches] == [(1, None), (2, None)]


def test_the_examples_cover_every_scheme():
    assert {options["scheme"] for options in VARIANTS.values()} == set(SCHEMES)


@pytest.mark.parametrize("variant", VARIANTS)
def test_every_scheme_catches_three_delayed_pirates_and_can_be_planned(variant):
    settings = EventSettings(200, max_colluders=3, delay_segments=10, **VARIANTS[variant])
    result = trial.run(settings, Scenario(3, attack_for(variant), delay=10), seed=0)
    assert result.all_caught
    assert result.innocents_accused == 0
    assert result.tainted <= 20
    assert plan(settings)["catch"][0]["segments"] > 0


def test_schemes_without_a_proof_say_so():
    bounds = {
        name: build_scheme(EventSettings(200, max_colluders=3, **options)).guarantee
        for name, options in VARIANTS.items()
    }
    unproven = {name for name, guarantee in bounds.items() if guarantee.bound == "none"}
    assert unproven == {
        "wald-symmetric",
        "wald-normalised",
        "two-sided-aggressive",
        "truncated-by-hand",
        "tardos-by-hand",
    }
    assert {name for name, guarantee in bounds.items() if guarantee.bound == "conditional"} == {
        "tardos",
        "non-adaptive",
    }
    assert all("no proven" in each.note.lower() for each in bounds.values() if each.bound != "proven")


def test_two_sided_thresholds_follow_the_paper():
    conservative = build_scheme(paper("wald-two-sided", epsilon2=0.05)).figures()
    aggressive = build_scheme(paper("wald-two-sided", epsilon2=0.05, lower_boundary="aggressive")).figures()
    assert conservative == pytest.approx({"threshold": math.log(1e6), "lower_threshold": math.log(0.005)})
    assert aggressive == pytest.approx(
        {"threshold": math.log(0.995e6), "lower_threshold": math.log(0.005 / (1 - 1e-6))}
    )


@pytest.mark.parametrize(("scheme", "escapes"), [("wald", False), ("wald-two-sided", True)])
def test_a_late_joiner_escapes_only_a_lower_boundary(scheme, escapes):
    tracer = trial.new_tracer(EventSettings(100, scheme, max_colluders=3), seed=0)
    result = trial.play(tracer, Scenario(1, late=1, join_at=1000, max_segments=2500), seed=0)
    assert result.all_caught is not escapes
    assert tracer.scheme.review(tracer.code, tracer.history, 0).acquitted is escapes


def test_a_non_adaptive_test_decides_at_its_length_and_then_ends():
    tracer = trial.new_tracer(EventSettings(100, "tardos-non-adaptive", max_colluders=2), seed=0)
    length = tracer.scheme.length
    assert trial.play(tracer, Scenario(2), seed=0).catches == (length, length)
    assert tracer.scheme.review(tracer.code, tracer.history, 50).acquitted
    assert tracer.detect(Detection(length, 1)).outcome is Outcome.UNUSED


def test_the_curved_boundary_grows_like_a_square_root():
    level = build_scheme(paper("curved")).level
    assert level(4_000_000) / level(1_000_000) == pytest.approx(2, rel=0.03)


def test_several_scores_catch_a_lone_pirate_sooner_than_one_tuned_for_ten():
    times = {
        name: np.mean([trial.run(paper(name), Scenario(1), seed).segments for seed in range(10)])
        for name in ("multi-score", "wald")
    }
    assert times["multi-score"] < times["wald"] / 3


@pytest.mark.slow
@pytest.mark.parametrize("users", [300, 5000])
def test_joint_decoding_convicts_pairs_and_an_odd_last_pirate_but_no_partner(users):
    by_pair = alone = 0
    for seed in range(12):
        tracer = trial.new_tracer(EventSettings(users, "joint", max_colluders=3, epsilon=1e-12), seed)
        result = trial.play(tracer, Scenario(3), seed)
        assert result.all_caught
        assert result.innocents_accused == 0
        by_pair += sum(bool(found.basis.witnesses) for found in tracer.history.findings)
        alone += not tracer.history.findings[-1].basis.witnesses
    assert by_pair > 0
    assert alone > 0


@pytest.mark.parametrize(
    ("settings", "cause"),
    [
        ({"users": 0}, "users must be from 1"),
        ({"users": True}, "users must be a whole number"),
        ({"users": "10"}, "users must be a whole number"),
        ({"epsilon": float("nan")}, "epsilon must be from"),
        ({"scheme": "magic"}, "scheme must be one of"),
        ({"colluders": 3}, "unknown setting 'colluders'"),
        ({"length": 10}, "universal does not take length"),
        ({"revision": 3}, "revision must be from 1 to 2"),
        ({"scheme": "wald", "revision": 2}, "wald does not take revision"),
        ({"scheme": "wald", "theta": [0, 1]}, "theta needs max_colluders"),
        ({"scheme": "wald", "score": "neyman-pearson"}, "go together"),
        ({"scheme": "wald", "bias": 0.5, "cutoff": 0.1}, "not both"),
        ({"scheme": "tardos", "epsilon2": 1e-20}, "epsilon2 must be above"),
        ({"scheme": "tardos", "score": "symmetric", "bias": 0.01}, "no provable length"),
        ({"scheme": "joint", "max_colluders": 1}, "at least 2"),
    ],
)
def test_bad_settings_name_their_cause(settings, cause):
    with pytest.raises(SettingsError, match=cause):
        build_scheme(EventSettings.from_dict({"users": 100} | settings))
