"""At a large epsilon, where false accusations do occur, they stay within the bound."""

from dataclasses import replace

import pytest

from simulator.pirates.scenario import Scenario
from simulator.study import trial
from simulator.study.cases import FALSE_ACCUSATION_CASES, MISALIGNED_CASES, careless
from tests.support.schemes import VARIANTS, attack_for
from tracer_service.tracing.feed import promotion
from tracer_service.tracing.feed.tracer import FeedTracer
from tracer_service.tracing.history.milestones import Promoted
from tracer_service.tracing.schemes import build_scheme
from tracer_service.tracing.schemes.universal.scheme import Universal
from tracer_service.tracing.theory.boundaries import Flat

pytestmark = pytest.mark.slow

EPSILON = careless("wald").epsilon
BOUNDS = {name: build_scheme(careless(**options)).guarantee.bound for name, options in VARIANTS.items()}


def share_of_wrong_runs(settings, scenario, runs, segments=150):
    short = replace(scenario, max_segments=segments)
    return sum(trial.run(settings, short, seed).innocents_accused > 0 for seed in range(runs)) / runs


@pytest.mark.parametrize("scheme", ["wald", "universal"])
def test_the_bound_holds_under_every_attack_and_faulty_detector(scheme):
    shares = {name: share_of_wrong_runs(careless(scheme), case, 60) for name, case in FALSE_ACCUSATION_CASES.items()}
    assert {name: share for name, share in shares.items() if share > EPSILON} == {}
    assert sum(share > 0 for share in shares.values()) > len(shares) * 0.8


@pytest.mark.parametrize("variants", [3, 8])
def test_the_bound_holds_with_more_variants(variants):
    settings = careless("universal", variants=variants)
    shares = {name: share_of_wrong_runs(settings, case, 16, 80) for name, case in FALSE_ACCUSATION_CASES.items()}
    assert {name: share for name, share in shares.items() if share > EPSILON} == {}
    assert sum(share > 0 for share in shares.values()) > len(shares) / 3


@pytest.mark.parametrize("case", MISALIGNED_CASES)
def test_corrections_keep_within_their_own_share_of_the_bound(case):
    settings = replace(careless("universal"), epsilon=0.999)
    histories = []
    for seed in range(40):
        trial.play(tracer := trial.new_tracer(settings, seed), MISALIGNED_CASES[case], seed)
        histories.append(tracer.history)
    assert sum(len(history.corrections) for history in histories) >= 4 * len(histories)
    assert sum(bool(history.findings) for history in histories) / len(histories) <= EPSILON
    # Four or more of 40 would have a chance of 4% even if their 1/32 of epsilon were spent in full.
    assert sum(any(found.correction for found in history.findings) for history in histories) < 4


@pytest.mark.parametrize(
    "variant", [name for name in VARIANTS if BOUNDS[name] == "proven" and name not in ("wald", "universal")]
)
def test_every_other_scheme_that_claims_the_bound_keeps_it(variant):
    settings = careless(**VARIANTS[variant])
    length = build_scheme(settings).length or 150
    for case in ("interleaving", "all-1", "minority", "a detector that sends noise", "overstated confidences"):
        assert share_of_wrong_runs(settings, FALSE_ACCUSATION_CASES[case], 25, length) <= EPSILON, case


@pytest.mark.parametrize("variant", [name for name in VARIANTS if BOUNDS[name] == "conditional"])
def test_tardos_keeps_the_bound_under_the_attack_it_assumes(variant):
    assert share_of_wrong_runs(careless(**VARIANTS[variant]), Scenario(3, attack_for(variant)), 150, 10_000) <= EPSILON


def test_the_check_notices_a_threshold_that_is_too_low():
    honest = build_scheme(careless("wald"))
    hasty = replace(honest, boundary=Flat(honest.threshold - 2))
    codes = [trial.new_tracer(honest.settings, seed).code for seed in range(60)]
    runs = [trial.play(FeedTracer(hasty, code), Scenario(3, max_segments=150), 0) for code in codes]
    assert sum(run.innocents_accused > 0 for run in runs) / len(runs) > EPSILON


@pytest.fixture
def lone_mode(monkeypatch):
    """Events this small normally get lanes at once, and larger ones accuse innocent users too rarely to count."""
    monkeypatch.setattr(promotion, "is_small", lambda settings: False)


def share_of_wrong_lone_runs(scheme, scenario, runs=24):
    wrong = 0
    for seed in range(runs):
        tracer = FeedTracer(scheme, trial.new_tracer(scheme.settings, seed).code)
        # A longer match would get lanes, since its signal would be steady.
        wrong += trial.play(tracer, replace(scenario, max_segments=128), seed).innocents_accused > 0
        assert scheme.footprint(tracer.history).light
        assert not any(isinstance(milestone, Promoted) for milestone in tracer.history.milestones)
    return wrong / runs


def test_the_bound_holds_in_lone_mode(lone_mode):
    scheme = build_scheme(careless("universal"))
    shares = {name: share_of_wrong_lone_runs(scheme, case) for name, case in FALSE_ACCUSATION_CASES.items()}
    assert {name: share for name, share in shares.items() if share > EPSILON} == {}
    # The study would prove nothing if the lone screen never nominated an innocent user.
    assert sum(share > 0 for share in shares.values()) > len(shares) / 3


def test_the_check_of_lone_mode_notices_a_threshold_that_is_too_low(lone_mode):
    hasty = Universal(careless("universal"))
    hasty.threshold = hasty.game.threshold = hasty.threshold - 4
    assert share_of_wrong_lone_runs(hasty, FALSE_ACCUSATION_CASES["interleaving"]) > EPSILON
