from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from simulator.study import trial
from simulator.study.cases import AVERAGING, MILLION, event
from tracer_service import EventSettings, Tracer
from tracer_service.tracing.schemes.universal.families.averaging import Averaging

mixes = st.floats(0, 1) | st.sampled_from([0.0, 0.5, 1.0, float("nan")])
steps = st.tuples(st.floats(2**-16, 1 - 2**-16), mixes, st.integers(0, 200), st.floats(0, 1))


@given(st.lists(steps, min_size=1, max_size=40), st.sampled_from([1, 300]))
def test_the_ratio_has_mean_one_whatever_has_been_read(steps, repeats):
    biases, mixes, known, share = (np.tile(each, repeats) for each in zip(*steps, strict=True))
    ratios = Averaging().ratios(0, biases, mixes, known, (known * share).astype(np.int64))
    assert (ratios > 0).all()
    assert (1 - biases) * ratios[:, 0] + biases * ratios[:, 1] == pytest.approx(np.ones(len(biases)))
    assert (ratios[np.isnan(mixes)] == 1).all()


@pytest.mark.slow
@pytest.mark.parametrize("scale", [1, 0.4, 1.25])
@pytest.mark.parametrize(("scenario", "target"), AVERAGING, ids=lambda value: str(value)[:19])
def test_pirates_who_average_are_caught_within_the_target_at_any_scale(scenario, target, scale):
    settings, scenario = event(MILLION, "universal"), replace(scenario, mix_scale=scale)
    runs = [trial.run(settings, scenario, seed, innocents=False) for seed in range(max(4500 // target, 2))]
    assert np.mean([each.segments for each in runs]) <= target


@pytest.mark.parametrize("options", [{"scheme": "wald"}, {"revision": 1}], ids=["wald", "revision-1"])
def test_a_scheme_that_cannot_use_a_mix_takes_the_nearer_symbol(options):
    tracer = Tracer(EventSettings(10, **options), bytes(32))
    tracer.enrol(["alice"])
    for segment, mix in enumerate(np.random.default_rng(0).random(50).tolist()):
        tracer.detect("mixes", segment, mix=mix)
        tracer.detect("symbols", segment, round(mix))
    scores = tracer.scores("alice")
    assert scores["mixes"] == scores["symbols"] != 0


@pytest.mark.parametrize("mix", [-0.01, 1.01, float("nan"), float("inf"), "0.4", True, [0.4]])
def test_the_library_refuses_a_mix_that_is_no_share_and_spends_no_feed_on_it(mix):
    tracer = Tracer(EventSettings(10, max_feeds=1))
    with pytest.raises(ValueError, match="mix must be a number from 0 to 1"):
        tracer.detect("typo", 0, mix=mix)
    assert tracer.detect("tv", 0, mix=np.float32(0.25)) == []


def test_a_ratio_is_the_same_from_any_first_step_or_else_nothing():
    random = np.random.default_rng(0)
    steps = random.uniform(0.1, 0.9, 5000), random.uniform(0, 1, 5000), *np.zeros((2, 5000), np.int64)
    whole, later = (Averaging(first).ratios(first, *(each[first:] for each in steps)) for first in (0, 2000))
    assert not later[:48].any()
    assert np.array_equal(later[48:], whole[2048:])
