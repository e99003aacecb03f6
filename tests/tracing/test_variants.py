"""Events with more than two variants, in one process."""

import copy
import hashlib
import itertools
import json
from dataclasses import replace
from random import Random

import numpy as np
import pytest
from scipy import stats

from simulator.pirates.scenario import Scenario
from simulator.study import trial
from simulator.study.cases import MILLION, event
from tracer_service import Detection, EventSettings, Tracer, verify
from tracer_service.tracing.code.keyed import KeyedCode, holders_in, symbols_in
from tracer_service.tracing.evidence import EvidenceError
from tracer_service.tracing.feed.record import Record, journal_type
from tracer_service.tracing.feed.recovery import Recovery
from tracer_service.tracing.history.feed_history import Case, Witness
from tracer_service.tracing.plan import planner
from tracer_service.tracing.plan.threat import Threat
from tracer_service.tracing.schemes import SCHEMES, build_scheme
from tracer_service.tracing.schemes.universal.mixture import epoch_share
from tracer_service.tracing.settings import SettingsError
from tracer_service.tracing.theory.biases import Dirichlet

KEY = bytes(range(32))
MORE = range(3, 9)


def test_the_derivation_is_pinned():
    code = KeyedCode(KEY, 1000, Dirichlet(8))
    assert [round(each * 65_536) for each in code.bias(12_345)] == [15047, 11791, 28979, 5328, 1556, 366, 317, 2152]
    assert hashlib.sha256(code.column(12_345)).hexdigest()[:16] == "7ab14010b8a76bc6"


@pytest.mark.parametrize("variants", MORE)
def test_columns_agree_with_rows_and_symbols_follow_their_biases(variants):
    code, rows = KeyedCode(KEY, 64_000, Dirichlet(variants)), np.arange(64_000)
    for segment in (0, 777, 2**31 - 1):
        column = code.column(segment)
        symbols = symbols_in(column, rows)
        assert symbols[::641].tolist() == code.rows(rows[::641].tolist(), np.array([segment]))[:, 0].tolist()
        assert all(np.array_equal(np.unpackbits(holders_in(column, each)), symbols == each) for each in range(variants))
        assert stats.chisquare(np.bincount(symbols), np.array(code.bias(segment)) * 64_000).pvalue > 1e-4
    biases = code.biases(np.arange(20_000))
    assert biases.min() >= 1 / 256 and (biases.sum(axis=1) == 1).all()
    assert biases.mean(axis=0) == pytest.approx(1 / variants, abs=0.01)


@pytest.mark.parametrize("epoch", [0, 2])
@pytest.mark.parametrize(("variants", "steps"), [(3, 6), (8, 3)])
def test_an_innocent_users_expected_wealth_is_what_was_staked(variants, steps, epoch):
    """Exactly, over every possible row, for readings and shares that follow no attack."""
    scheme, random = build_scheme(EventSettings(1000, variants=variants)), np.random.default_rng(variants)
    biases, confidences = scheme.biases.sample(steps), random.uniform(0.5, 1, steps)
    symbols, *others = random.integers(0, variants, (3, steps), dtype=np.uint8)
    witnesses, mixes = (Witness(others[0], 2), Witness(others[1], None))[:epoch], random.random((steps, variants))
    mixes[1], mixes[0, 0], expected = np.nan, 0, 0.0
    for row in itertools.product(range(variants), repeat=steps):
        case = Case(biases, symbols, confidences, np.array(row, np.uint8), 0, witnesses, epoch, 2, mixes=mixes)
        expected += biases[range(steps), row].prod() * np.exp(scheme.assess(case).score)
    late = 1 - 100 / (100 + steps)
    staked = 0.5 * (0.5 + 0.5 * late) + bool(epoch) * epoch_share(epoch, 10) * (0.75 + 0.25 * late)
    assert expected == pytest.approx(31 / 32 * staked * (63 / 64) ** 2)


def caught(variants, read, users=1000, segments=400):
    tracer = Tracer(EventSettings(users, variants=variants), KEY)
    tracer.enrol(["alice", "mallory", "trudy"])
    patterns = zip(*(tracer.pattern(user, 0, segments) for user in ("mallory", "trudy")), strict=True)
    for segment, held in enumerate(patterns):
        tracer.detect("tv", **read(segment, *held))
    return tracer


READINGS = {
    "alone": lambda at, mine, _: {"segment": at, "symbol": mine},
    "swapped and offset": lambda at, mine, _: {"segment": at + 9, "shares": np.eye(5)[(mine + 1) % 5].tolist()},
    "averaged": lambda at, *held: {"segment": at, "shares": [held.count(each) / 2 for each in range(5)]},
    "with erasures": lambda at, mine, _: {"segment": at, "symbol": mine if at % 3 else None},
}


@pytest.mark.parametrize("users", [1000, 2_000_000])
@pytest.mark.parametrize("name", READINGS)
def test_the_evidence_verifies_with_the_key_and_not_once_it_is_altered(name, users):
    tracer = caught(5, READINGS[name], users)
    assert {each.user for each in tracer.accusations} - {"trudy"} == {"mallory"}
    evidence = json.loads(json.dumps(tracer.evidence("mallory")))
    verified = verify(evidence, KEY)
    assert (evidence["version"], verified.swapped, verified.offset) == (
        3,
        *((True, 9) if "swap" in name else (False, 0)),
    )
    for field, altered in (("user_symbols", "5"), ("biases", [[0.1] * 5])):
        forged = copy.deepcopy(evidence)
        forged[field] = altered + forged[field][1:]
        with pytest.raises(EvidenceError, match=r"from 0 to 4|add up to 1"):
            verify(forged)


def test_c_and_d_are_neither_erasures_nor_forgotten():
    tracer = trial.new_tracer(EventSettings(10, variants=4), 0)
    sent = [(0, 2), (0, 2), (0, 3), (1, 3), (1, 2), (2, None), (2, 2)]
    outcomes = [tracer.detect(Detection(*each)).outcome.name for each in sent]
    assert outcomes == ["SCORED", "DUPLICATE", "CONFLICT", "SCORED", "CONFLICT", "ERASED", "SCORED"]
    assert tracer.history.readings()[1].tolist() == [2, 3, 2]


@pytest.mark.parametrize("variants", [3, 8])
def test_a_feed_that_is_rebuilt_from_its_record_goes_on_the_same(variants):
    scenario = Scenario(4, "averaging", swapped=True, offset=3, offset_at=30, spares=3, max_segments=700)
    whole, results, milestones = trial.new_tracer(EventSettings(500, variants=variants), 0), [], []
    detect = whole.detect

    def noting(detection, column):
        results.append((detection, result := detect(detection, column)))
        milestones.append(list(whole.history.milestones))
        return result

    whole.detect = noting
    assert trial.play(whole, scenario, 0).all_caught and whole.history.corrections
    half = len(results) * 2 // 3
    journal = np.array([result.entry for _, result in results[:half] if result.entry], journal_type(variants))
    resumed = Recovery(whole.scheme, whole.code, Record(journal, tuple(milestones[half - 1]))).finish()
    assert [resumed.detect(each).findings for each, _ in results[half:]] == [
        each.findings for _, each in results[half:]
    ]


def test_a_user_who_joins_a_grown_event_is_caught_in_a_later_chapter():
    tracer, random = trial.new_tracer(EventSettings(100, variants=4), 0), Random(0)
    stranger, newcomer = tracer.code.rows([10**6, 150], np.arange(2300)).tolist()
    for segment in range(2300):
        if segment == 2100:
            tracer.change({"users": 200})
            tracer.enrolled = 200
        tracer.detect(Detection(segment, (stranger if segment < 2100 else newcomer)[segment], random.uniform(0.9, 1)))
    assert [(each.row, each.step < 2200) for each in tracer.history.findings] == [(150, True)]


@pytest.mark.slow
@pytest.mark.parametrize(
    "scenario",
    [
        Scenario(1),
        Scenario(3),
        Scenario(5, "turns"),
        Scenario(5, "averaging"),
        Scenario(1, offset=7),
        Scenario(1, offset=7, swapped=True),
        Scenario(1, error_rate=0.1),
    ],
    ids=repr,
)
def test_no_case_is_slower_than_with_two_variants(scenario):
    def mean(variants):
        settings = replace(event(MILLION, "universal", variants=variants), max_feeds=16)
        return np.mean([trial.run(settings, scenario, seed, innocents=False).segments for seed in range(6)])

    assert mean(8) < mean(4) < mean(2)


@pytest.mark.parametrize(
    ("options", "reason"),
    [
        *(({"scheme": name}, "scores for 2 variants only") for name in SCHEMES if name != "universal"),
        ({"revision": 1}, "revision 1 of universal"),
        ({"own_code": True}, "only the symbols 0 and 1"),
        ({"variants": 9}, "from 2 to 8"),
    ],
)
def test_what_needs_two_variants_is_refused_with_the_reason(options, reason):
    with pytest.raises(SettingsError, match=reason):
        build_scheme(EventSettings(100, **{"variants": 3} | options))


@pytest.mark.parametrize(
    ("variants", "fields", "reason"),
    [
        (2, {"symbol": 2}, "from 0 to 1"),
        (4, {"symbol": 4}, "from 0 to 3"),
        (4, {"mix": 0.2}, "give 4 shares"),
        (4, {"shares": [0.5, 0.5, 0]}, "give 4 shares"),
        (2, {"shares": [0.5, 0.5, 0]}, "give 2 shares"),
        (3, {"shares": [0.5, True, 0]}, "from 0 to 1"),
        (3, {"shares": "0 1 0"}, "must be a list"),
    ],
)
def test_a_detection_that_does_not_fit_the_event_is_refused(variants, fields, reason):
    with pytest.raises(ValueError, match=reason):
        Tracer(EventSettings(10, variants=variants)).detect("tv", 0, **fields)


def test_two_shares_are_a_mix():
    assert Detection(0, shares=[0.3, 0.7]) == Detection(0, mix=0.7)


def test_the_plan_offers_each_choice_and_is_near_the_measured_time():
    settings = event(MILLION, "universal")
    choices = {
        (each["variants"], each["segment_seconds"]): each for each in planner.choices(settings, Threat(pirates=3))
    }
    assert set(choices) == set(itertools.product(range(2, 9), (0.5, 1, 2)))
    assert choices[8, 1]["encoder_cores"] == pytest.approx(4 * choices[2, 1]["encoder_cores"], rel=0.05)
    runs = [trial.run(replace(settings, variants=4), Scenario(3), seed, innocents=False) for seed in range(12)]
    assert choices[4, 2]["minutes"] == pytest.approx(np.mean([each.segments for each in runs]) / 30, rel=0.25)


@pytest.mark.slow
def test_three_who_average_are_caught_sooner_with_more_variants_in_an_event_that_starts_in_lone_mode():
    def segments(variants, seed):
        settings = EventSettings(100_000, variants=variants, mode="observe")
        tracer, pirates = Tracer(settings, seed.to_bytes(32)), ["7", "8", "9"]
        tracer.enrol(map(str, range(10)))
        held = np.array([tracer.pattern(user, 0, 900) for user in pirates])
        for segment, symbols in enumerate(held.T):
            shares = (np.bincount(symbols, minlength=variants) / 3).tolist()
            tracer.detect("tv", segment, None, shares=shares)
            if len(tracer.accusations) == 3:
                return segment

    two, four = (np.mean([segments(variants, seed) for seed in range(8)]) for variants in (2, 4))
    assert four < 0.75 * two
