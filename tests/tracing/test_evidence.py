import copy
import json
import random
from functools import cache

import pytest
from hypothesis import given
from hypothesis import strategies as st

from tests.support.schemes import VARIANTS, attack_for
from tracer_service import EventSettings, EvidenceError, Tracer, verify

KEY = bytes(range(32))
PIRATES = ["p0", "p1", "p2"]


@cache
def traced(variant):
    tracer = Tracer(EventSettings(100, max_colluders=3, delay_segments=2, **VARIANTS[variant]), KEY)
    tracer.enrol([*PIRATES, "honest"])
    patterns, choose = {user: tracer.pattern(user, 0, 8000) for user in PIRATES}, random.Random(0).choice
    mix = max if attack_for(variant) == "all-1" else choose
    for segment in range(8000):
        symbol = None if segment % 50 == 3 else mix([pattern[segment] for pattern in patterns.values()])
        for accusation in tracer.detect("tv", segment, symbol):
            del patterns[accusation.user]
        if not patterns:
            break
    return tracer


def last_evidence(variant="universal"):
    tracer = traced(variant)
    return json.loads(json.dumps(tracer.evidence(tracer.accusations[-1].user), allow_nan=False))


@pytest.mark.parametrize("variant", VARIANTS)
def test_every_accusation_of_every_scheme_verifies(variant):
    tracer = traced(variant)
    assert sorted(each.user for each in tracer.accusations) == PIRATES
    for accusation in tracer.accusations:
        document = json.loads(json.dumps(tracer.evidence(accusation.user), allow_nan=False))
        assert verify(document).score == verify(document, KEY).score == pytest.approx(accusation.score)


def test_evidence_holds_no_key_and_no_other_id():
    document = last_evidence()
    text = json.dumps(document)
    assert len(document["conditioned_on"]) == 2
    assert last_evidence("wald")["discarded"]["tainted"]
    assert document["discarded"]["erased"]
    assert KEY.hex() not in text
    assert [user for user in PIRATES if f'"{user}"' in text] == [document["user"]]


def flipped(bits, count):
    return "".join("10"[int(bit)] for bit in bits[:count]) + bits[count:]


@pytest.mark.parametrize(
    ("field", "change", "cause"),
    [
        ("user_symbols", lambda bits: flipped(bits, len(bits)), "does not convict"),
        ("user_symbols", lambda bits: flipped(bits, 1), "not convict|not the recomputed"),
        ("pirate_symbols", lambda bits: bits[:-1], "one digit from 0 to 1 for each"),
        ("segments", lambda used: [used[1], *used[1:]], "counted twice"),
        ("discarded", lambda gone: gone | {"tainted": [0]}, "discarded segment is counted"),
        ("settings", lambda given: given | {"epsilon": 0.5}, "committed to"),
        ("bound", lambda bound: bound | {"epsilon": 1e-9}, "stated bound"),
        ("verdict", lambda verdict: verdict | {"score": 99}, "not the recomputed"),
        ("score_path", lambda path: [path[0] + 1, *path[1:]], "score path"),
        ("biases", lambda biases: [0, *biases[1:]], "bias is not between"),
        ("confidences", lambda values: [7, *values[1:]], "confidence is not"),
        ("test", lambda test: test | {"epoch": 1}, "epoch does not fit"),
        ("version", lambda _: 4, "format version 4"),
    ],
)
def test_altered_evidence_fails(field, change, cause):
    document = last_evidence()
    with pytest.raises(EvidenceError, match=cause):
        verify(document | {field: change(document[field])})


@cache
def corrected():
    """Two pirates who average, behind a detector whose numbers jump back by 300 as it swaps A and B."""
    tracer = Tracer(EventSettings(100, max_colluders=3, delay_segments=5), KEY)
    tracer.enrol([*PIRATES, "later"])
    patterns = {user: tracer.pattern(user, 0, 1500) for user in PIRATES}
    for segment in range(400):
        tracer.detect("tv", segment, patterns["p0"][segment])
    for segment in range(400, 1000):
        tracer.detect("tv", segment - 300, mix=0.9 - 0.4 * (patterns["p1"][segment] + patterns["p2"][segment]))
    for segment, symbol in enumerate(tracer.pattern("later", 1000, 500), 1000):
        tracer.detect("tv", segment, symbol)
    return {
        each.user: json.loads(json.dumps(tracer.evidence(each.user), allow_nan=False)) for each in tracer.accusations
    }


def test_evidence_records_the_alignment_and_what_the_detector_said():
    alignments = {user: verify(document, KEY) for user, document in corrected().items()}
    assert {user: (each.offset, each.swapped) for user, each in alignments.items()} == {
        "p0": (0, False),
        "p1": (-300, True),
        "p2": (-300, True),
        "later": (0, False),
    }
    document = corrected()["p1"]
    assert document["alignment"]["reported"] == [segment - 300 for segment in document["segments"]]
    assert {round(mix, 6) for mix in document["mixes"]} == {0.1, 0.5, 0.9}


@pytest.mark.parametrize(
    ("field", "change", "cause"),
    [
        ("alignment", lambda found: found | {"offset": -299}, "offset does not fit"),
        ("alignment", lambda found: found | {"offset": 5000}, "alignment is malformed"),
        ("alignment", lambda found: found | {"swapped": False}, "does not convict"),
        ("alignment", lambda found: found | {"correction": 0}, "needs a correction number"),
        ("alignment", lambda found: found | {"correction": 2}, "not convict|not the recomputed"),
        ("mixes", lambda mixes: [1.5, *mixes[1:]], "mix is not a number from 0 to 1"),
        ("mixes", lambda mixes: mixes[1:], "one entry for each segment"),
        ("mixes", lambda _: None, "not convict|not the recomputed"),
    ],
)
def test_an_altered_alignment_or_mix_fails(field, change, cause):
    document = corrected()["p1"]
    with pytest.raises(EvidenceError, match=cause):
        verify(document | {field: change(document[field])})


def test_a_blank_step_cannot_be_made_to_count():
    document = corrected()["later"]
    *earlier, _, last = document["segments"]
    repeated = document | {"segments": [*earlier, last, last], "mixes": None}
    with pytest.raises(EvidenceError, match="counted twice"):
        verify(repeated)
    with pytest.raises(EvidenceError, match=r"not convict|not the recomputed"):
        verify(repeated | {"confidences": [*document["confidences"][:-2], 0.5, 1.0]})


@pytest.mark.parametrize("changes", [{"feed_number": 16}, {"row": 5000}])
def test_a_row_or_feed_that_was_added_later_has_a_smaller_stake(changes):
    with pytest.raises(EvidenceError, match="does not convict"):
        verify(corrected()["p0"] | changes)


def test_only_the_key_exposes_evidence_pinned_on_another_row():
    framed = last_evidence("wald") | {"row": 3, "user": "honest"}
    assert not verify(framed).symbols_checked
    with pytest.raises(EvidenceError, match="symbols are not the committed"):
        verify(framed, KEY)
    with pytest.raises(EvidenceError, match="not the key"):
        verify(last_evidence("wald"), bytes(32))


junk = st.recursive(
    st.none() | st.booleans() | st.integers() | st.floats() | st.text(max_size=5),
    lambda inner: st.lists(inner, max_size=3) | st.dictionaries(st.text(max_size=5), inner, max_size=3),
    max_leaves=5,
)


@given(data=st.data(), value=junk)
def test_a_mangled_file_raises_nothing_but_an_evidence_error(data, value):
    document = copy.deepcopy(last_evidence())
    # Names are labels: only the operator's roster can vouch for them.
    document[data.draw(st.sampled_from(sorted(document.keys() - {"user", "feed", "row", "version", "mixes"})))] = value
    with pytest.raises(EvidenceError):
        verify(document, KEY)


def test_evidence_stays_small_however_many_segments_were_discarded():
    tracer, erasures = Tracer(EventSettings(100), KEY), 20_000
    tracer.enrol(["mallory"])
    pattern = tracer.pattern("mallory", 0, 10) + [None] * erasures + tracer.pattern("mallory", erasures + 10, 300)
    for segment, symbol in enumerate(pattern):
        tracer.detect("tv", segment, symbol)
    text = json.dumps(tracer.evidence("mallory"))
    document = json.loads(text)
    assert len(text) < 15_000
    assert verify(document, KEY).user == "mallory"
    listed, omitted = document["discarded"]["erased"], document["discarded"]["omitted"]
    assert (listed[-1], omitted) == (erasures + 9, {"tainted": 0, "erased": erasures - len(listed)})
    assert (document["version"], "omitted" in last_evidence()["discarded"]) == (2, False)
