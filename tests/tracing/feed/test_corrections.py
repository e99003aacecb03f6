from dataclasses import replace
from random import Random

import numpy as np
import pytest

from simulator.pirates.scenario import Scenario
from simulator.study import trial
from simulator.study.cases import LONE_OUT_OF_STEP_TARGET, MILLION, OUT_OF_STEP, event
from tests.support.feeds import OUTSIDER, copies, findings
from tracer_service import Detection, EventSettings
from tracer_service.tracing.feed.record import Outcome, Record, journal_type
from tracer_service.tracing.feed.recovery import Recovery
from tracer_service.tracing.feed.signal import Signal
from tracer_service.tracing.history.milestones import milestone_from_dict, milestone_to_dict
from tracer_service.tracing.schemes import build_scheme

LONE = [name for name, case in OUT_OF_STEP.items() if case.pirates == 1 and not case.error_rate]


def new_tracer(users=200, **settings):
    return trial.new_tracer(EventSettings(users, max_colluders=3, **settings), 0)


def first_finding(tracer, detections):
    return next(found for each in detections for found in tracer.detect(each).findings)


@pytest.mark.slow
@pytest.mark.parametrize("case", LONE)
def test_a_lone_pirate_behind_a_misaligned_detector_is_caught_within_the_target(case):
    scenario = replace(OUT_OF_STEP[case], max_segments=3000)
    runs = [trial.run(event(MILLION, "universal"), scenario, seed, innocents=False) for seed in range(4)]
    assert np.mean([each.segments for each in runs]) - scenario.join_at <= LONE_OUT_OF_STEP_TARGET


def test_a_feed_in_step_convicts_before_it_locks():
    tracer = trial.new_tracer(EventSettings(10, epsilon=0.5, max_feeds=1), 0)
    assert first_finding(tracer, copies(tracer, 7, 0, 100)).row == 7
    assert tracer.signal.state == "searching"


@pytest.mark.slow
def test_pirates_who_fake_a_lock_are_caught_exactly_as_if_nothing_were_corrected(monkeypatch):
    def match():
        tracer, free = trial.new_tracer(event(MILLION, "universal"), 0, 8), list(range(8))
        rows, biases = tracer.code.rows(free, np.arange(9000)), tracer.code.biases(np.arange(9900))
        tracer.head = 0
        for segment in range(9000):
            held, wanted = rows[free, segment], int(biases[segment + 900] > 0.5)
            for found in tracer.detect(Detection(segment, wanted if wanted in held else 1 - wanted)).findings:
                free.remove(found.row)
            if not free:
                return tracer.history

    faked = match()
    assert faked.corrections[0].alignment.offset == -900
    monkeypatch.setattr(build_scheme(event(MILLION, "universal")), "corrects", False)
    assert (len(faked.findings), faked.findings) == (8, match().findings)


@pytest.mark.parametrize("offset", [-600, 600])
@pytest.mark.parametrize("head", [None, 25])
def test_a_catch_taints_the_same_true_segments_at_any_offset(offset, head):
    tracer = new_tracer(delay_segments=10)
    for detection in copies(tracer, 7, 1000, 400, offset):
        tracer.head = -1 if head is None else detection.segment - offset + head
        if caught := tracer.detect(detection).findings:
            break
    assert (caught[0].row, caught[0].segment) == (7, detection.segment - offset)
    outcomes = [tracer.detect(each).outcome for each in copies(tracer, 8, caught[0].segment + 1, 30, offset)]
    assert outcomes.count(Outcome.TAINTED) == outcomes.index(Outcome.SCORED) == (head or 10)


def test_numbers_that_jump_back_under_an_earlier_taint_still_convict():
    tracer = new_tracer()
    assert [found.row for found in findings(tracer, copies(tracer, 7, 5000, 100))] == [7]
    assert [found.row for found in findings(tracer, copies(tracer, 8, 5100, 250, -900))] == [8]


def test_a_repaired_detector_convicts_while_it_reuses_numbers_and_then_needs_no_correction():
    tracer = new_tracer()
    findings(tracer, copies(tracer, OUTSIDER, 0, 600, 500))
    assert [found.row for found in findings(tracer, copies(tracer, 7, 600, 250))] == [7]
    findings(tracer, copies(tracer, OUTSIDER, 850, 500))
    assert (tracer.signal, tracer.history.correction) == (Signal("locked"), None)
    assert not any(name.startswith("corrected") for name in tracer.checkpoint().arrays)


def test_a_segment_counts_once_in_each_test_however_often_it_is_sent():
    tracer, random = new_tracer(), Random(0)
    script = copies(tracer, OUTSIDER, 0, 400) + copies(tracer, OUTSIDER, 400, 500, -300)
    findings(tracer, script + [replace(each, symbol=random.getrandbits(1)) for each in script * 2])
    assert tracer.history.corrections
    for history in (tracer.history, *tracer.history.corrections):
        counted = history.segments[history.readings()[2] > 0.5].tolist()
        assert len(set(counted)) == len(counted) > 0


def test_no_segment_from_before_a_pardon_counts_under_a_correction():
    tracer = new_tracer()
    tracer.reinstate(7)
    tracer.set_aside(7, 1999, -1)
    assert findings(tracer, copies(tracer, 7, 1400, 600, 700)) == []
    assert [found.row for found in findings(tracer, copies(tracer, 7, 2000, 100, 700))] == [7]


def eventful(tracer):
    """In step, then numbers that jump back, then a swap, with a fresh pirate in each."""
    stretches = [(0, False), (0, False), (-350, False), (-350, False), (40, True), (0, False), (0, False)]
    return [each for turn, fault in enumerate(stretches) for each in copies(tracer, turn, 250 * turn, 250, *fault)]


@pytest.mark.slow
def test_redelivery_changes_nothing_even_among_reused_numbers():
    plain, disturbed = new_tracer(), new_tracer()
    script = eventful(plain)
    journal = [plain.detect(each).entry for each in script]
    twice = [each for first in range(0, len(script), 25) for each in script[first : first + 25] * 2]
    entries = [disturbed.detect(each).entry for each in twice]
    assert str(list(filter(None, entries))) == str(list(filter(None, journal)))
    assert (sorted(plain.history.accused), disturbed.history.milestones) == (list(range(7)), plain.history.milestones)


@pytest.mark.slow
@pytest.mark.parametrize(("saved", "stopped"), [(300, 560), (555, 700), (640, 1140), (1150, 1500)])
def test_a_tracer_resumed_amid_corrections_goes_on_exactly_as_one_that_never_stopped(saved, stopped):
    whole, journal = new_tracer(2500, delay_segments=3), []
    script = [replace(each, mix=0.1 + 0.8 * each.symbol) for each in eventful(whole)]
    for index, detection in enumerate(script):
        if index == saved:
            checkpoint = whole.checkpoint()
            checkpoint = replace(checkpoint, arrays={name: array.copy() for name, array in checkpoint.arrays.items()})
        if index == stopped:
            milestones = tuple(
                milestone_from_dict(milestone_to_dict(milestone)) for milestone in whole.history.milestones
            )
            record = Record(np.array(list(filter(None, journal)), journal_type()), milestones)
        journal.append(whole.detect(detection).entry)
    for start in (checkpoint, None):
        resumed = Recovery(whole.scheme, whole.code, record, start).finish()
        assert [resumed.detect(each).entry for each in script[stopped:]] == journal[stopped:]
        assert (resumed.history.milestones, resumed.signal) == (whole.history.milestones, whole.signal)
        assert dict(resumed.leaders(5)) == pytest.approx(dict(whole.leaders(5)))


def test_a_corrected_feed_fits_the_memory_that_was_set_aside_for_it():
    tracer = trial.new_tracer(event(200_000, "universal"), 0)
    trial.play(tracer, Scenario(1, late=1, join_at=10**6, offset=1, max_segments=207), 0)
    held = sum(array.nbytes for array in tracer.checkpoint().arrays.values())
    assert 48 * 200_000 < held < tracer.scheme.screen_bytes()
    assert trial.new_tracer(event(10 * MILLION, "universal"), 0, 1).scheme.screen_bytes() <= 64 * 10 * MILLION
