"""A feed that runs indefinitely keeps only its recent steps, and can be recovered from them."""

import json
from dataclasses import replace
from functools import cache

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from simulator.study import trial
from tests.support.feeds import OUTSIDER, copies
from tracer_service import EventSettings, Tracer, verify
from tracer_service.tracing.code.keyed import KeyedCode
from tracer_service.tracing.feed.promotion import HORIZON
from tracer_service.tracing.feed.record import CHAPTER, Opening, Outcome, Record, journal_type
from tracer_service.tracing.feed.recovery import Recovery
from tracer_service.tracing.feed.repeats import Seen
from tracer_service.tracing.history.milestones import NewChapter, Promoted, Realigned
from tracer_service.tracing.schemes import build_scheme


def script_for(tracer):
    """Lone sources, an outsider for longer than the horizon, and then lone sources behind an offset."""
    stretches = [
        *((row, 150, 0) for row in range(45)),
        (OUTSIDER, 37_000, 0),
        *((row, 200, 9) for row in range(50, 110)),
    ]
    script = []
    for row, count, offset in stretches:
        script += copies(tracer, row, len(script), count, offset)
    return script


@cache
def played():
    """The tracer, its script, journal and milestones, the chapters' openings, and milestone counts by detection."""
    tracer = trial.new_tracer(EventSettings(1_000_000, max_colluders=2, delay_segments=2), 0, 640)
    script, journal, milestones, openings, counts = script_for(tracer), [], [], {0: None}, []
    for detection in script:
        result = tracer.detect(detection)
        journal.append(result.entry)
        milestones += tracer.history.milestones_since(len(milestones))
        counts.append(len(milestones))
        if result.opening:
            openings[len(tracer.history)] = Opening(**json.loads(json.dumps(vars(result.opening))))
    return tracer, script, journal, milestones, openings, counts


@pytest.mark.slow
def test_what_is_held_stays_within_the_horizon_and_shrinks_without_lanes():
    tracer, _, _, milestones, _, _ = played()
    held = [milestone.step - milestone.horizon for milestone in milestones if isinstance(milestone, NewChapter)]
    assert (held[2], max(held), held[-1]) == (2 * CHAPTER, HORIZON, 2 * CHAPTER)
    assert sum(isinstance(milestone, Promoted) for milestone in milestones) == 2
    assert any(isinstance(milestone, Realigned) for milestone in milestones)
    assert len(tracer.history.segments) < 3 * CHAPTER
    assert len(tracer.history.milestones) < 150
    assert tracer.history.epoch >= 104
    assert tracer.history.is_accused(0)


@pytest.mark.slow
@pytest.mark.parametrize("stopped", [6500, 8300, 36_500, 43_800, 47_000, 55_000])
def test_a_tracer_resumed_from_its_horizon_goes_on_exactly_as_one_that_never_stopped(stopped):
    whole, script, journal, milestones, openings, counts = played()
    so_far = milestones[: counts[stopped - 1]]
    last = next(milestone for milestone in reversed(so_far) if isinstance(milestone, NewChapter))
    record = Record(opening=openings[last.horizon], latest=openings[last.step])
    entries = np.array(journal[record.entries_before : stopped], journal_type())
    record = replace(record, journal=entries, milestones=tuple(so_far[record.milestones_before :]))
    resumed = Recovery(whole.scheme, whole.code, record).finish()
    assert resumed.detect(script[0]).outcome is Outcome.DUPLICATE
    going_on = script[stopped : stopped + 700]
    assert str([resumed.detect(each).entry for each in going_on]) == str(journal[stopped : stopped + 700])
    assert resumed.history.milestones_since(len(so_far)) == milestones[len(so_far) : counts[stopped + 699]]


@given(st.lists(st.lists(st.integers(0, 2**31 - 1) | st.integers(0, 2000), max_size=150), max_size=6))
def test_a_number_stays_used_however_much_is_forgotten(chapters):
    seen, used = Seen(), []
    for numbers in chapters:
        for number in numbers:
            if seen.first_symbol(number) is None:
                seen.note(number, 1)
        used += numbers
        seen.begin_chapter(1000)
        saved, seen = json.loads(json.dumps(seen.save())), Seen()
        seen.load(saved)
    assert all(seen.first_symbol(number) is not None for number in used)


def test_strays_never_close_the_way_ahead():
    seen, random = Seen(), np.random.default_rng(0)
    for segment in range(40 * CHAPTER):
        assert seen.first_symbol(segment) is None
        seen.note(segment, 0)
        if segment % 50 == 0:
            seen.note(int(random.integers(10**6, 2**31)), 0)
        if segment % CHAPTER == CHAPTER - 1:
            seen.begin_chapter(segment)
    assert len(json.dumps(seen.save())) < 10_000


@pytest.mark.slow
def test_a_lone_accounts_evidence_is_the_stretch_that_convicts():
    tracer = Tracer(EventSettings(200, max_colluders=2), bytes(32))
    tracer.enrol(["late"])
    shown = np.random.default_rng(0).integers(0, 2, 6000).tolist() + tracer.pattern("late", 6000, 200)
    for segment, symbol in enumerate(shown):
        tracer.detect("tv", segment, symbol)
    evidence = json.loads(json.dumps(tracer.evidence("late")))
    assert verify(evidence, tracer.key).segments == 128
    assert evidence["verdict"]["score"] == tracer.accusations[0].score
    assert len(json.dumps(evidence)) < 10_000


@pytest.mark.slow
@pytest.mark.parametrize("error_rate", [0, 0.05])
@pytest.mark.parametrize("seed", range(3))
def test_stakes_from_before_a_lone_account_began_do_not_swell_its_evidence(seed, error_rate):
    tracer, rng = Tracer(EventSettings(200, max_colluders=10), bytes([seed]) * 32), np.random.default_rng(seed)
    tracer.enrol(["late"])
    code = KeyedCode(tracer.key, 200, build_scheme(tracer.settings).biases)
    uncaught = code.rows([OUTSIDER], np.arange(2500))[0]
    misread = tracer.pattern("late", 2500, 300) ^ (rng.random(300) < error_rate)
    for segment, symbol in enumerate([*uncaught.tolist(), *misread.tolist()]):
        tracer.detect("tv", segment, symbol)
    evidence = tracer.evidence("late")
    assert verify(evidence, tracer.key).segments <= 1024
    assert len(json.dumps(evidence)) < 100_000
