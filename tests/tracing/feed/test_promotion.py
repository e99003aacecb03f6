"""A feed stays in lone mode, with no lanes, while a single source explains it."""

import gc
import tracemalloc
from random import Random

import pytest

from simulator.pirates.scenario import Scenario
from simulator.study import trial
from tests.support.feeds import OUTSIDER, copies, findings
from tracer_service import Detection, EventSettings
from tracer_service.tracing.feed import promotion
from tracer_service.tracing.feed.tracer import FeedTracer
from tracer_service.tracing.history.feed_history import History
from tracer_service.tracing.history.milestones import Promoted

BIG_MATCH = EventSettings(10_000_000, max_feeds=1000)


def promotions(tracer):
    return [milestone.step for milestone in tracer.history.milestones if isinstance(milestone, Promoted)]


@pytest.mark.slow
@pytest.mark.parametrize("faults", [{}, {"error_rate": 0.05, "erasure_rate": 0.05}])
def test_lone_sources_are_caught_without_lanes_and_as_soon_as_with_them(faults, monkeypatch):
    scenario = Scenario(1, spares=19, **faults)
    tracer = trial.new_tracer(BIG_MATCH, 0, 20)
    without = trial.play(tracer, scenario, 0)
    assert without.all_caught
    assert len(promotions(tracer)) <= bool(faults)
    monkeypatch.setattr(promotion, "is_small", lambda settings: True)
    assert without.segments <= 1.02 * trial.play(trial.new_tracer(BIG_MATCH, 0, 20), scenario, 0).segments


def test_a_coalition_gets_lanes_and_its_successor_gives_them_up():
    tracer = trial.new_tracer(BIG_MATCH, 0, 10)
    played = trial.play(tracer, Scenario(3), 0)
    assert (played.all_caught, len(promotions(tracer))) == (True, 1)
    assert [found.row for found in findings(tracer, copies(tracer, 7, played.segments, 150))] == [7]
    assert tracer.history.promoted is None


def test_a_suspect_who_stays_on_air_needs_no_lanes():
    tracer = trial.new_tracer(EventSettings(10_000_000, mode="observe"), 0, 10)
    assert len(findings(tracer, copies(tracer, 7, 0, 1500))) == 1
    assert promotions(tracer) == []


@pytest.mark.parametrize(("feed", "expected"), [(0, [2048]), (500, [])])
def test_feeds_with_no_signal_get_lanes_late_and_a_few_at_a_time(feed, expected):
    tracer, random = trial.new_tracer(BIG_MATCH, 0, 10), Random(0)
    tracer = FeedTracer(tracer.scheme, tracer.code, History(feed))
    findings(tracer, [Detection(segment, random.getrandbits(1)) for segment in range(2500)])
    assert promotions(tracer) == expected
    assert [found.row for found in findings(tracer, copies(tracer, 7, 2500, 200))] == [7]
    assert promotions(tracer) == expected


def test_lone_feeds_share_their_columns_and_hold_nothing_per_user():
    first = trial.new_tracer(EventSettings(1_000_000, max_feeds=100), 0)
    findings(first, copies(first, 0, 0, 100))
    tracemalloc.start()
    feeds = [FeedTracer(first.scheme, first.code) for _ in range(20)]
    caught = [findings(feed, copies(feed, 999_000 + row, 100 + row, 100))[0].row for row, feed in enumerate(feeds)]
    held = tracemalloc.get_traced_memory()[0]
    del first, feeds
    gc.collect()
    left = tracemalloc.get_traced_memory()[0]
    tracemalloc.stop()
    assert caught == list(range(999_000, 999_020))
    assert held < 120 * 1_000_000 / 8 + 20 * 2**19
    assert left < held / 10


@pytest.mark.slow
@pytest.mark.parametrize("users", [50, 2_000_000])
def test_growth_moves_no_score_and_new_rows_are_caught(users):
    plain, grown = (trial.new_tracer(EventSettings(users), 0) for _ in range(2))
    script = copies(plain, OUTSIDER, 0, 400) + copies(plain, 7, 400, 120)
    findings(grown, script[:300])
    grown.change({"users": 2_100_000})
    grown.enrolled = 2_100_000
    assert findings(grown, script[300:]) == findings(plain, script) != []
    [found] = findings(grown, copies(grown, 2_099_999, 520, 200))
    assert found.row == 2_099_999


def test_a_change_of_mode_and_delay_holds_from_its_step():
    tracer = trial.new_tracer(EventSettings(100, revision=1, mode="observe"), 0)
    findings(tracer, copies(tracer, 7, 0, 100))
    tracer.change({"mode": "enforce", "delay_segments": 9})
    [found] = findings(tracer, copies(tracer, 8, 100, 200))
    assert (list(tracer.history.cut_off), tracer.history.tainted_through) == ([8], found.segment + 9)
