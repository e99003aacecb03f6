from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from simulator.study.trial import new_tracer
from tests.support.feeds import copies
from tests.support.reference import wald_score
from tests.support.schemes import VARIANTS
from tracer_service import Detection, EventSettings
from tracer_service.tracing.feed.record import Outcome, Record, journal_type
from tracer_service.tracing.feed.recovery import Recovery
from tracer_service.tracing.history.milestones import Basis, milestone_from_dict, milestone_to_dict
from tracer_service.tracing.settings import MAX_SEGMENT

detections = st.lists(
    st.builds(Detection, st.integers(0, 40), st.sampled_from([0, 1, None]), st.just(1.0) | st.floats(0.5, 1)),
    max_size=90,
)


def tracer_for(users=100, scheme="wald", **settings):
    return new_tracer(EventSettings(users, scheme, **{"max_colluders": 3} | settings), seed=1)


def until_caught(tracer, row, start=0):
    return next(found for each in copies(tracer, row, start, 3000) for found in tracer.detect(each).findings)


def score_of(tracer, row):
    return tracer.scheme.review(tracer.code, tracer.history, row).score


@pytest.mark.slow
@given(detections=detections, c=st.sampled_from([1, 2, 10]))
def test_scores_equal_the_reference_under_any_order_and_repeats(detections, c):
    tracer = tracer_for(20, max_colluders=c, epsilon=1e-30)
    for detection in (detections := [*detections, Detection(40, 1)]):
        tracer.detect(detection)
    segments, fast = np.arange(41), tracer.checkpoint().arrays["scores0"]
    for row, bits in enumerate(tracer.code.rows(range(20), segments)):
        expected = wald_score(bits, tracer.code.biases(segments), detections, c)
        assert score_of(tracer, row) == pytest.approx(expected, abs=1e-9)
        assert expected <= fast[row]
        assert fast[row] <= expected + 0.01 or expected < -100


def test_the_first_symbol_wins_and_only_an_erasure_is_replaced():
    tracer = tracer_for()
    outcomes = [tracer.detect(Detection(5, symbol)).outcome.name for symbol in (None, None, 1, 1, 0, None)]
    assert outcomes == ["ERASED", "DUPLICATE", "SCORED", "DUPLICATE", "CONFLICT", "DUPLICATE"]
    assert tracer.history.readings()[1].tolist() == [1]


@pytest.mark.parametrize(("delay", "head", "tainted"), [(0, -1, 0), (30, -1, 30), (30, 10, 30), (30, 1050, None)])
def test_an_accusation_taints_up_to_the_delay_or_the_head(delay, head, tainted):
    tracer = tracer_for(delay_segments=delay)
    tracer.head = head
    caught = until_caught(tracer, 7, start=10).segment
    last = head if tainted is None else caught + tainted
    outcomes = [tracer.detect(Detection(segment, 0)).outcome for segment in range(caught + 1, last + 2)]
    assert outcomes == [Outcome.TAINTED] * (last - caught) + [Outcome.SCORED]
    assert tracer.detect(Detection(3, 0)).outcome is Outcome.TAINTED
    assert tracer.detect(Detection(3, 0)).outcome is Outcome.DUPLICATE


@pytest.mark.parametrize(("expects_wrong_numbers", "last"), [(False, 9000), (True, 5000)])
def test_a_lower_head_shortens_a_window_except_in_a_log_of_format_1(expects_wrong_numbers, last):
    tracer = tracer_for(mode="observe")
    tracer.expects_wrong_numbers = expects_wrong_numbers
    first = until_caught(tracer, 7)
    until_caught(tracer, 8, first.segment + 1)
    for row, head in ((7, 9000), (8, 5000)):
        tracer.head = head
        tracer.cut_off(row)
    assert [tracer.detect(Detection(last + ahead, 1)).outcome.name for ahead in (0, 1)] == ["TAINTED", "SCORED"]


def test_a_redelivered_detection_with_its_old_head_lifts_nothing():
    tracer = tracer_for()
    tracer.head = 900
    until_caught(tracer, 7)
    tracer.head = 800
    tracer.detect(Detection(0, 1))
    tracer.head = 900
    assert tracer.detect(Detection(900, 1)).outcome is Outcome.TAINTED


def test_no_head_shortens_the_delay():
    tracer = tracer_for(delay_segments=30)
    tracer.head = 9000
    caught = until_caught(tracer, 7).segment
    tracer.head = 0
    assert [tracer.detect(Detection(caught + ahead, 1)).outcome.name for ahead in (30, 31)] == ["TAINTED", "SCORED"]


@pytest.mark.parametrize("expects_wrong_numbers", [False, True])
def test_a_head_lifts_the_taint_of_a_catch_among_wrong_numbers(expects_wrong_numbers):
    tracer = tracer_for()
    tracer.expects_wrong_numbers = expects_wrong_numbers
    until_caught(tracer, 7, start=900_000_000)
    tracer.expects_wrong_numbers = True
    assert tracer.detect(Detection(40, 1)).outcome is Outcome.TAINTED
    tracer.head = 41
    assert [tracer.detect(Detection(segment, 1)).outcome.name for segment in (41, 42)] == ["TAINTED", "SCORED"]


@pytest.mark.parametrize("scheme", ["wald", "universal", "joint"])
def test_a_row_is_accused_only_once_it_is_enrolled_and_only_once(scheme):
    tracer = tracer_for(scheme=scheme)
    tracer.enrolled = 50
    assert not any(tracer.detect(each).findings for each in copies(tracer, 50, 0, 400))
    tracer.enrolled = 51
    assert [found.row for each in copies(tracer, 50, 400, 1500) for found in tracer.detect(each).findings] == [50]


def test_observe_mode_taints_nothing_until_a_confirmation():
    tracer = tracer_for(mode="observe", delay_segments=10)
    caught = until_caught(tracer, 7).segment
    assert tracer.detect(Detection(caught + 1, 0)).outcome is Outcome.SCORED
    tracer.cut_off(9)
    assert tracer.detect(Detection(caught + 2, 0)).outcome is Outcome.SCORED
    tracer.cut_off(7)
    assert [tracer.detect(Detection(caught + ahead, 0)).outcome.name for ahead in (12, 13)] == ["TAINTED", "SCORED"]


@pytest.mark.parametrize("scheme", ["wald", "universal", "joint", "multi-score", "curved"])
def test_after_reinstatement_only_new_evidence_counts(scheme):
    tracer = tracer_for(scheme=scheme)
    first = until_caught(tracer, 7)
    tracer.reinstate(7)
    assert score_of(tracer, 7) <= 0
    second = until_caught(tracer, 7, first.segment + 1)
    assert second.start == first.step
    assert second.step - first.step > first.step / 4


@pytest.mark.slow
@pytest.mark.parametrize("scheme", ["wald", "universal", "joint", "multi-score", "curved"])
def test_segments_that_are_set_aside_count_neither_way_however_they_are_mixed_in(scheme):
    def catch(old_symbol):
        tracer = tracer_for(scheme=scheme, epsilon=1e-6)
        tracer.reinstate(7)
        tracer.set_aside(7, 2999, -1)
        for old, new in zip(copies(tracer, 7, 0, 3000), copies(tracer, 7, 3000, 3000), strict=True):
            assert not tracer.detect(replace(old, symbol=old_symbol(old.symbol))).findings
            if findings := tracer.detect(new).findings:
                path = tracer.scheme.review(tracer.code, tracer.history, 7)
                assert (path.path[:-1] < path.boundary[:-1]).all()
                return [(found.row, found.segment, pytest.approx(found.score)) for found in findings]

    [(row, _, _)] = caught = catch(lambda own: own)
    assert row == 7
    assert catch(lambda own: 1 - own) == caught


@pytest.mark.slow
@pytest.mark.parametrize("variant", VARIANTS)
def test_a_tracer_resumed_from_any_checkpoint_goes_on_exactly_as_one_that_never_stopped(variant):
    users = 2500 if variant in ("joint", "universal", "universal-1") else 100
    whole = tracer_for(users, delay_segments=3, epsilon=0.01, max_feeds=1, **VARIANTS[variant])
    script = [each for turn in range(6) for each in copies(whole, turn, 200 * turn, 200)]
    journal, checkpoint = [], None
    for index, detection in enumerate(script):
        if index == 263:
            checkpoint = whole.checkpoint()
            checkpoint = replace(checkpoint, arrays={name: array.copy() for name, array in checkpoint.arrays.items()})
        if index == 350:
            whole.reinstate(0)
            whole.set_aside(0, 400, 900)
        if index == 555:
            record = Record(
                np.array(journal, journal_type()),
                tuple(milestone_from_dict(milestone_to_dict(m)) for m in whole.history.milestones),
            )
        journal.append(whole.detect(detection).entry)
    for start in (checkpoint, None):
        resumed = Recovery(whole.scheme, whole.code, record, start).finish()
        assert resumed.detect(script[0]).outcome is Outcome.DUPLICATE
        entries = [resumed.detect(each).entry for each in script[555:]]
        assert np.array(entries, journal_type()).tobytes() == np.array(journal[555:], journal_type()).tobytes()
        assert resumed.history.milestones == whole.history.milestones


@pytest.mark.parametrize("variant", [name for name in VARIANTS if name not in ("universal", "universal-1", "joint")])
def test_the_float32_screen_misses_no_crossing(variant):
    tracer = (
        tracer_for(30, epsilon=0.9, epsilon2=0.5, max_feeds=1, **VARIANTS[variant]) if "tardos" in variant else None
    )
    tracer = tracer or tracer_for(30, epsilon=0.9, max_feeds=1, **VARIANTS[variant])
    for detection in copies(tracer, 0, 0, 1500):
        tracer.detect(detection)
    history, crossings = tracer.history, {}
    for row in range(30):
        verdict = tracer.scheme.assess(history.case(tracer.code, row, Basis(), 0))
        over = np.flatnonzero(verdict.path >= verdict.boundary)
        if len(over) and not tracer.scheme.assess(history.case(tracer.code, row, Basis(), 0, over[0] + 1)).acquitted:
            crossings[row] = over[0] + 1
    assert 0 in crossings
    assert {found.row: found.step for found in history.findings} == crossings


def test_the_last_segment_number_works_and_the_next_is_refused():
    tracer = tracer_for()
    assert tracer.detect(Detection(MAX_SEGMENT, 1)).outcome is Outcome.SCORED
    with pytest.raises(ValueError, match="segment must be from 0"):
        tracer.detect(Detection(MAX_SEGMENT + 1, 1))


@pytest.mark.parametrize("steps", [1, 5, 15, 16])
def test_a_checkpoint_stays_intact_for_exactly_its_quiet_steps(steps):
    tracer = tracer_for(5000, "universal")
    script = iter(copies(tracer, 7, 0, 40))
    for _ in range(steps):
        tracer.detect(next(script))
    live = tracer.checkpoint().arrays
    kept = {name: array.copy() for name, array in live.items()}
    for _ in range(tracer.quiet_steps):
        tracer.detect(next(script))
    assert all(np.array_equal(live[name], kept[name]) for name in kept)
    tracer.detect(next(script))
    assert not np.array_equal(live["lanes"], kept["lanes"])


@pytest.mark.parametrize("enrolled", [0, 3, 5000, 70_001, 100_000])
def test_the_leaders_are_the_highest_enrolled_scores(enrolled):
    tracer = tracer_for(100_000, epsilon=1e-30)
    tracer.enrolled = enrolled
    for detection in copies(tracer, 70_002, 0, 60):
        tracer.detect(detection)
    scores = tracer.checkpoint().arrays["scores0"]
    assert [scores[row] for row, _ in tracer.leaders(10)] == sorted(scores[:enrolled], reverse=True)[:10]
