from random import Random

import numpy as np
import pytest

from simulator.pirates.scenario import Scenario
from simulator.study import trial
from tests.support.codes import drawn_code, npz
from tracer_service import Detection, EventSettings
from tracer_service.tracing.code.supplied import MatrixCode
from tracer_service.tracing.feed.signal import Signal
from tracer_service.tracing.feed.tracer import FeedTracer
from tracer_service.tracing.schemes import build_scheme

ATTACKS = ["interleaving", "all-1", "all-0", "majority", "minority", "coin-flip", "turns", "averaging", "worst-case"]


def played(scenario, scheme="universal", **options):
    tracer = trial.new_tracer(EventSettings(10**6, scheme, epsilon=1e-30, **options), 0, scenario.accounts)
    trial.play(tracer, scenario, 0)
    return tracer


@pytest.mark.slow
@pytest.mark.parametrize("attack", ATTACKS)
@pytest.mark.parametrize("pirates", [4, 10, 20])
def test_a_feed_in_step_locks_and_is_never_corrected(attack, pirates):
    tracer = played(Scenario(pirates, attack, error_rate=0.02, max_segments=600))
    assert (tracer.signal, tracer.history.corrections) == (Signal("locked", 0, False), [])


@pytest.mark.slow
@pytest.mark.parametrize("attack", ATTACKS)
@pytest.mark.parametrize(("offset", "swapped"), [(1000, False), (-77, True)])
def test_an_offset_and_a_swap_are_found_under_any_attack(attack, offset, swapped):
    tracer = played(Scenario(10, attack, offset=offset, swapped=swapped, max_segments=600))
    assert tracer.signal == Signal("locked", offset, swapped)


@pytest.mark.parametrize("options", [{"scheme": "wald"}, {"scheme": "tardos"}, {"revision": 1}], ids=str)
def test_other_schemes_report_an_offset_and_correct_nothing(options):
    tracer = played(Scenario(1, offset=-1, swapped=True, max_segments=600), **options)
    assert (tracer.signal, tracer.history.milestones) == (Signal("locked", -1, True), [])


@pytest.mark.parametrize("fault", [{"detector": "noise"}, {"detector": "constant"}, {"offset": 1001}], ids=str)
def test_a_feed_that_follows_no_alignment_is_searched_and_then_absent(fault):
    assert played(Scenario(1, max_segments=200, **fault)).signal == Signal("searching")
    assert played(Scenario(1, max_segments=3000, **fault)).signal == Signal("absent")


def test_a_lost_signal_is_absent_until_it_returns_and_the_feed_is_never_written_off():
    tracer, random = trial.new_tracer(EventSettings(100), 0), Random(0)
    rows, states = tracer.code.rows([500, 7], np.arange(1400)).tolist(), []
    for stretch, source in ((range(200), rows[0]), (range(200, 1200), None), (range(1200, 1400), rows[1])):
        for segment in stretch:
            tracer.detect(Detection(segment, source[segment] if source else random.getrandbits(1)))
        states.append(tracer.signal.state)
    assert states == ["locked", "absent", "locked"]
    assert list(tracer.history.accused) == [7]


def test_one_fixed_bias_gives_no_signal_to_report():
    assert played(Scenario(1, max_segments=50), "group-testing").signal is None


def test_a_short_supplied_code_is_searched_and_corrected_up_to_its_end():
    matrix, biases = drawn_code(segments=900)
    code = MatrixCode.from_npz(npz(code=matrix, biases=biases))
    tracer = FeedTracer(build_scheme(EventSettings(code.users, own_code=True)), code)
    for segment, symbol in enumerate([*matrix[5, 20:].tolist(), *[0] * 20]):
        tracer.detect(Detection(segment, symbol))
    assert (tracer.signal, list(tracer.history.accused)) == (Signal("locked", -20, False), [5])
