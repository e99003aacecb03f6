import math

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from tests.support.reference import interleaving_score
from tracer_service import EventSettings
from tracer_service.tracing.schemes import build_scheme
from tracer_service.tracing.schemes.universal.mixture import likelihood_ratios
from tracer_service.tracing.theory import channels
from tracer_service.tracing.theory.biases import Arcsine
from tracer_service.tracing.theory.scores import Likelihood, Normalised, drift, symmetric

biases = st.integers(1, 65535).map(lambda level: level / 65536)
symbols = st.integers(0, 1)
confidences = st.just(1.0) | st.floats(0.5, 1)
thetas = st.lists(st.sampled_from([0.0, 1.0]) | st.floats(0.001, 0.999), min_size=2, max_size=20).map(np.array)
named = st.builds(channels.named, st.sampled_from(list(channels.RULES)), st.integers(1, 40))


def reading(p, y, confidence=1.0):
    return np.array([p]), np.array([y], np.uint8), np.array([confidence])


def mean_ratio(scores, p):
    return (1 - p) * np.exp(scores[0]) + p * np.exp(scores[1])


@given(theta=thetas | named, p=biases, y=symbols, confidence=confidences)
def test_every_likelihood_ratio_has_mean_one(theta, p, y, confidence):
    assert mean_ratio(Likelihood(theta)(*reading(p, y, confidence))[0], p) == pytest.approx(1)


@given(p=biases, y=symbols, confidence=confidences, known=st.integers(0, 6), data=st.data())
def test_every_model_of_the_mixture_has_mean_one_whoever_was_caught(p, y, confidence, known, data):
    chances = build_scheme(EventSettings(1000)).game.bank.chances(p, known, data.draw(st.integers(0, known)))
    likelihood_ratios(chances, p, y, confidence, ratios := np.empty_like(chances))
    assert mean_ratio(np.log(ratios), p) == pytest.approx(1)


@given(p=biases, y=symbols, confidence=confidences, partner=symbols, c=st.integers(2, 12))
def test_a_pair_ratio_has_mean_one_whatever_the_partner_holds(p, y, confidence, partner, c):
    scheme = build_scheme(EventSettings(100, "joint", c))
    together = scheme.pair_scores(*reading(p, y, confidence))[0, partner : partner + 2]
    alone = scheme.scores()[0](*reading(p, y, confidence))[0, partner]
    assert mean_ratio(together - alone, p) == pytest.approx(1)


@given(c=st.integers(1, 100), p=biases, x=symbols, y=symbols, confidence=confidences)
def test_the_interleaving_score_is_the_papers(c, p, x, y, confidence):
    score = Likelihood(channels.named("interleaving", c))(*reading(p, y, confidence))[0, x]
    assert score == pytest.approx(interleaving_score(x, y, p, c, confidence), abs=1e-9)


def test_the_all_one_score_is_the_papers_with_its_misprint_corrected():
    c, score = 10, Likelihood(channels.named("all-1", 10))
    p = 1 - 2 ** (-1 / c)
    assert score(*reading(p, 0))[0].tolist() == pytest.approx([math.log(2) / c, -math.inf])
    assert score(*reading(p, 1))[0].tolist() == pytest.approx([math.log(2 - 2 ** (1 / c)), math.log(2)])


@given(p=biases, y=symbols, attack=st.sampled_from(["interleaving", "all-1", "majority"]))
def test_standardised_scores_have_fixed_moments_for_the_innocent(p, y, attack):
    normalised = Normalised(Likelihood(channels.named(attack, 2)), -0.3, 2.0)
    for score, mean, deviation in ((symmetric, 0, 1), (normalised, -0.3, 2.0)):
        values, chances = score(*reading(p, y))[0], np.array([1 - p, p])
        assert chances @ values == pytest.approx(mean, abs=1e-9)
        assert chances @ (values - mean) ** 2 == pytest.approx(deviation**2)


def test_drifts_tend_to_one_over_two_c_squared():
    gaps = []
    for c in (10, 100, 1000):
        theta = channels.named("interleaving", c)
        found = drift(Likelihood(theta), theta, Arcsine())
        gaps.append(max(abs(2 * c**2 * found.mu0 + 1), abs(2 * c**2 * found.mu1 - 1)))
    assert gaps == sorted(gaps, reverse=True)
    assert gaps[-1] < 0.05


@given(inner=st.lists(st.floats(0, 1), min_size=9, max_size=9))
def test_the_least_informative_model_gains_against_every_channel(inner):
    distribution = build_scheme(EventSettings(1000)).biases
    hardest = channels.least_informative(10, distribution)
    gain = drift(Likelihood(hardest), np.array([0, *inner, 1.0]), distribution).mu1
    assert gain > 0.98 * channels.information(hardest, distribution)
