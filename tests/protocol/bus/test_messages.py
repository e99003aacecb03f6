import json

import pytest
from hypothesis import given
from hypothesis import strategies as st

from tracer_service import Detection
from tracer_service.protocol.bus import topics
from tracer_service.protocol.bus.messages import MAX_PAYLOAD, Refusal, encode_detections, parse_detections, parse_head
from tracer_service.tracing.settings import MAX_SEGMENT

valid = st.builds(
    Detection, st.integers(0, MAX_SEGMENT), st.integers(0, 1), st.floats(0.5, 1), st.none() | st.floats(0, 1)
)
scalars = (
    st.none() | st.booleans() | st.integers() | st.floats() | st.text(max_size=3) | st.sampled_from([0, 1, "A", 0.7])
)
fields = st.sampled_from(["segment", "symbol", "confidence", "mix", "other"])
documents = st.recursive(
    scalars, lambda inner: st.lists(inner, max_size=4) | st.dictionaries(fields, inner), max_leaves=12
)


@given(st.lists(valid | st.builds(Detection, st.integers(0, 9), st.none())))
def test_what_is_encoded_is_parsed_back(detections):
    batch = parse_detections(encode_detections(detections))
    assert (batch.detections, batch.refused) == (detections, [])


@given(st.binary(max_size=60) | documents.map(lambda document: json.dumps(document).encode()))
def test_any_payload_gives_valid_values_or_a_refusal(payload):
    for parse in (parse_detections, parse_head):
        try:
            parsed = parse(payload)
        except Refusal as refusal:
            assert str(refusal)
            continue
        for each in [Detection(parsed.segment, None)] if parse is parse_head else parsed.detections:
            assert type(each.segment) is int and 0 <= each.segment <= MAX_SEGMENT
            assert each.symbol in (0, 1, None) and 0.5 <= each.confidence <= 1
            assert each.mix is None or 0 <= each.mix <= 1


def test_every_spelling_of_a_symbol_is_read():
    entries = [{"segment": 1, "symbol": symbol, "vendor": {}} for symbol in (0, "A", "a", 1, "B", "b", None)]
    batch = parse_detections(b"\xef\xbb\xbf" + json.dumps(entries).encode())
    assert [each.symbol for each in batch.detections] == [0, 0, 0, 1, 1, 1, None]


def test_a_mix_stands_with_or_without_a_symbol():
    entries = [{"mix": 0.6}, {"mix": 0, "symbol": None}, {"mix": 0.6, "symbol": "A"}, {"mix": 0.5}, {"mix": None}]
    batch = parse_detections(json.dumps([{"segment": 1} | entry for entry in entries]).encode())
    assert [(each.symbol, each.confidence, each.mix) for each in batch.detections] == [
        (1, 1, 0.6),
        (0, 1, 0),
        (0, 1, 0.6),
        (0, 0.5, 0.5),
        (None, 1, None),
    ]


@pytest.mark.parametrize(
    ("entry", "cause"),
    [
        ({"symbol": 1}, "segment is missing"),
        ({"segment": 1}, "symbol is missing"),
        ({"segment": -1, "symbol": 1}, "segment must be"),
        ({"segment": 1.5, "symbol": 1}, "segment must be"),
        ({"segment": True, "symbol": 1}, "segment must be"),
        ({"segment": 10**30, "symbol": 1}, "segment must be"),
        ({"segment": 1, "symbol": True}, "symbol must be"),
        ({"segment": 1, "symbol": "C"}, "symbol must be"),
        ({"segment": 1, "symbol": 1, "confidence": 0.4}, "confidence must be"),
        ({"segment": 1, "symbol": 1, "confidence": float("nan")}, "confidence must be"),
        ({"segment": 1, "mix": 1.2}, "mix must be a number from 0 to 1, not 1.2"),
        ({"segment": 1, "symbol": 1, "mix": "0.4"}, "mix must be"),
        ({"segment": 1, "mix": True}, "mix must be"),
        ({"segment": 1, "mix": float("nan")}, "mix must be"),
        ([], "expected an object"),
    ],
)
def test_a_bad_entry_costs_its_batch_nothing_else(entry, cause):
    batch = parse_detections(json.dumps([{"segment": 7, "symbol": 0}, entry]).encode())
    assert batch.detections == [Detection(7, 0)]
    assert [(index, cause in text) for index, text in batch.refused] == [(1, True)]


@pytest.mark.parametrize(
    ("payload", "reason"),
    [
        (b" " * (MAX_PAYLOAD + 1), "oversized"),
        (json.dumps([{}] * 10_001).encode(), "oversized"),
        (b"[" * 100_000, "malformed"),
        (b'{"segment": ' + b"9" * 100_000 + b"}", "malformed"),
    ],
    ids=["bytes", "batch", "nesting", "digits"],
)
def test_input_past_a_limit_is_refused_whole(payload, reason):
    with pytest.raises(Refusal) as refused:
        parse_detections(payload)
    assert refused.value.reason == reason


@given(st.text())
def test_any_topic_can_be_answered(rest):
    answer = topics.rejected(topics.split(f"tracer/v1/{rest}")[0])
    assert answer.count("/") == 3 and answer.isprintable() and not {"+", "#"} & set(answer)


@pytest.mark.parametrize("innermost", [b"[]", b"{ }", b"[1]"])
def test_200_levels_of_nesting_are_taken_and_201_are_not(innermost):
    def nested(levels):
        return b'{"segment": 0, "symbol": 1, "extra": ' + b"[" * (levels - 2) + innermost + b"]" * (levels - 2) + b"}"

    assert len(parse_detections(nested(200)).detections) == 1
    with pytest.raises(Refusal, match="more than 200 levels"):
        parse_detections(nested(201))
