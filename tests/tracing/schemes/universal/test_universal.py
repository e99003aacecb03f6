import itertools
from dataclasses import replace

import numpy as np
import pytest

from simulator.pirates.scenario import Scenario
from simulator.study import trial
from simulator.study.cases import MILLION, event
from tracer_service import EventSettings
from tracer_service.tracing.history.feed_history import Case, Witness
from tracer_service.tracing.schemes import build_scheme
from tracer_service.tracing.schemes.universal.game import growth_weights
from tracer_service.tracing.schemes.universal.mixture import epoch_share


@pytest.mark.parametrize("colluders", [1, 10, 100])
def test_the_epochs_share_one_budget(colluders):
    assert sum(epoch_share(epoch, colluders) for epoch in range(200_000)) == pytest.approx(1, abs=1e-4)


@pytest.mark.parametrize("revision", [1, 2])
def test_the_corrections_share_each_epochs_budget_with_the_test_as_reported(revision):
    game = build_scheme(EventSettings(1000, revision=revision)).game
    for epoch in (0, 3):
        total = sum(game.share(epoch, correction) for correction in range(20_000))
        assert epoch_share(epoch, 10) * (1 - 1e-5) < total <= epoch_share(epoch, 10)


@pytest.mark.parametrize("epoch", [0, 2])
@pytest.mark.parametrize("start", [0, 3])
@pytest.mark.parametrize(("revision", "correction", "share"), [(1, 0, 1), (2, 0, 31 / 32), (2, 2, 1 / 32 / 6)])
def test_an_innocent_users_expected_wealth_is_no_more_than_was_staked(epoch, start, revision, correction, share):
    """Exactly, over all 256 rows of a history of eight segments."""
    scheme, random = build_scheme(EventSettings(1000, revision=revision)), np.random.default_rng(0)
    biases, confidences = random.uniform(0.1, 0.9, 8), random.uniform(0.5, 1, 8)
    symbols, *others = random.integers(0, 2, (3, 8), dtype=np.uint8)
    witnesses = (Witness(others[0], 5), Witness(others[1], None))[:epoch]
    expected, mixes = 0.0, np.array([0.3, 0, np.nan, 1, 0.5, 0.99, np.nan, 0.41])
    for row in itertools.product((0, 1), repeat=8):
        case = Case(biases, symbols, confidences, np.array(row, np.uint8), start, witnesses, epoch, 5)
        case = replace(case, mixes=mixes, correction=correction)
        expected += np.where(row, biases, 1 - biases).prod() * np.exp(scheme.assess(case).score)
    late = 100 / (100 + start) - 100 / 108
    staked = 0.5 * (0.5 + 0.5 * late) + bool(epoch) * epoch_share(epoch, 10) * (0.75 + 0.25 * late)
    assert expected == pytest.approx(share * staked * (1 if revision == 1 else (63 / 64) ** 2))


@pytest.mark.parametrize("at_creation", [1, 7, 1000])
def test_however_far_an_event_grows_its_rows_share_one_budget(at_creation):
    weights = growth_weights(np.arange(at_creation << 12), at_creation, 1 / 64) / at_creation
    assert weights.sum() == pytest.approx(1 - 1 / 64 / 13)


@pytest.mark.slow
@pytest.mark.parametrize("first", [1, 700, 2048, 2100])
def test_a_later_first_step_only_drops_stakes(first):
    """Otherwise each stretch would be a separate test, and need its own part of epsilon."""
    tracer = trial.new_tracer(event(100, "universal"), 0)
    trial.play(tracer, Scenario(3, "averaging", spares=30, max_segments=2300), 0)
    history, scheme = tracer.history, tracer.scheme
    for row in (history.findings[-1].row, 99):
        whole, stretch = (
            scheme.assess(history.case(tracer.code, row, history.findings[-1].basis, 0, first=at)) for at in (0, first)
        )
        assert (stretch.path <= whole.path[first:] + 1e-9).all()


@pytest.mark.slow
def test_leaving_out_a_million_innocent_rows_moves_no_catch():
    for scenario in (Scenario(3), Scenario(10, "minority", delay=5), Scenario(3, "turns", offset=2)):
        settings = event(MILLION, "universal", delay_segments=scenario.delay)
        assert trial.run(settings, scenario, 0) == trial.run(settings, scenario, 0, innocents=False)


@pytest.mark.parametrize("mode", ["enforce", "observe"])
@pytest.mark.parametrize("pirates", [{"attack": "majority"}, {"attack": "averaging", "offset": 3, "swapped": True}])
def test_the_shortlists_running_scores_are_the_exact_ones(mode, pirates):
    tracer = trial.new_tracer(event(20_000, "universal", mode=mode), 0)
    trial.play(tracer, Scenario(4, **pirates, late=1, join_at=10**6, max_segments=701), 0)
    assert len(tracer.history.findings) == 3
    leaders = tracer.leaders(10)
    assert len(leaders) == 10
    # Under a correction a user may be shortlisted in their better test alone, and a review shows the worse.
    for row, score in leaders[: 3 if "offset" in pirates else None]:
        assert score == pytest.approx(tracer.scheme.review(tracer.code, tracer.history, row).score, abs=1e-9)


@pytest.mark.slow
def test_the_shortlist_does_not_grow_with_time():
    tracer = trial.new_tracer(event(50_000, "universal"), 0)
    trial.play(tracer, Scenario(1, detector="noise", max_segments=6000), 0)
    assert 0 < len(tracer.checkpoint().arrays["shortlist"]) < 1000
