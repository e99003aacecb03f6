"""Reading and writing the JSON payloads. Parsing raises Refusal and nothing else, whatever the bytes."""

import codecs
import json
import re
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

from pydantic_core import from_json

from tracer_service.errors import UserError
from tracer_service.tracing.feed.detection import Detection
from tracer_service.tracing.settings import LETTERS, MAX_SEGMENT, runs_out

MAX_PAYLOAD = 4 << 20
MAX_BATCH = 10_000
MAX_NESTING = 200
REASONS = (
    "malformed",
    "oversized",
    "unknown_topic",
    "unknown_event",
    "closed_event",
    "too_many_feeds",
    "retired_feed",
    "damaged_store",
    "conflict",
    "implausible_jump",
    "lost_session",
)
_TOO_DEEP = f"the message has more than {MAX_NESTING} levels of nesting"
_EMPTY_LEVEL = re.compile(rb"\[\s*\]|\{\s*\}")
_LONGEST_TEXT = 300
_SYMBOLS: dict[Any, int | None] = {None: None} | {
    name: symbol for symbol, letter in enumerate(LETTERS) for name in (symbol, letter, letter.upper())
}


class Refusal(UserError):
    """`reason` is one of REASONS; the message names the cause."""

    def __init__(self, reason: str, cause: str) -> None:
        super().__init__(cause)
        self.reason = reason


@dataclass(frozen=True)
class Batch:
    detections: list[Detection]
    # The index and the cause of each entry that was refused.
    refused: list[tuple[int, str]]


@dataclass(frozen=True)
class Head:
    segment: int
    # Whether every viewer is getting the same variant.
    unmarked: bool = False
    # The origin's explanation of why the stream is unmarked or, if it is marked, why it lacks some variants.
    cause: str = ""
    # Whether the stream has ended, so that no later head is expected.
    ended: bool = False
    # Lets a standby origin recognise the segment and give it the same number. The service does not interpret it.
    anchor: str = ""


def parse_detections(payload: bytes, code_length: int | None = None, variants: int | None = 2) -> Batch:
    document = _parse(payload)
    entries = document if isinstance(document, list) else [document]
    if len(entries) > MAX_BATCH:
        raise Refusal("oversized", f"a batch holds at most {MAX_BATCH:,} detections, not {len(entries):,}")
    batch = Batch([], [])
    for index, entry in enumerate(entries):
        try:
            batch.detections.append(to_detection(entry, code_length, variants))
        except Refusal as refusal:
            batch.refused.append((index, str(refusal)))
    return batch


def parse_head(payload: bytes) -> Head:
    entry = _parse(payload)
    segment, cause, anchor = _segment(entry), _text(entry.get("cause")), _text(entry.get("anchor"))
    return Head(segment, entry.get("unmarked") is True, cause, entry.get("ended") is True, anchor)


def _text(value: Any) -> str:
    return "".join(filter(str.isprintable, value[:_LONGEST_TEXT])) if isinstance(value, str) else ""


def to_detection(entry: Any, code_length: int | None = None, variants: int | None = 2) -> Detection:
    """`variants` is None if the event is not known."""
    segment = _segment(entry)
    if code_length is not None and segment >= code_length:
        raise Refusal("malformed", runs_out(code_length))
    if entry.keys().isdisjoint(("symbol", "mix", "shares")):
        raise Refusal("malformed", "symbol is missing; give it or a mix, or null for an unreadable segment")
    symbol, confidence, mix = entry.get("symbol"), entry.get("confidence"), entry.get("mix")
    shares, letters = entry.get("shares"), LETTERS[:variants].upper()
    if isinstance(symbol, bool | list | dict) or (_SYMBOLS.get(symbol, len(letters)) or 0) >= len(letters):
        names = ", ".join([*map(str, range(len(letters))), *map('"{}"'.format, letters)])
        raise Refusal("malformed", f"symbol must be {names} or null, not {symbol!r:.40}")
    # Ignore the confidence of an unreadable segment. It has no meaning, and detectors often send 0.
    if confidence is None or (symbol is None and mix is None and shares is None):
        confidence = 1.0
    if type(confidence) not in (int, float) or not 0.5 <= confidence <= 1:
        raise Refusal("malformed", f"confidence must be a number from 0.5 to 1, not {confidence!r:.40}")
    try:
        detection = Detection(segment, _SYMBOLS[symbol], float(confidence), mix, shares)
        if variants:
            detection.check(variants)
    except UserError as error:
        raise Refusal("malformed", str(error)) from None
    return detection


def from_detection(detection: Detection) -> dict[str, Any]:
    entry: dict[str, Any] = {"segment": detection.segment, "symbol": detection.symbol}
    if detection.confidence != 1:
        entry["confidence"] = detection.confidence
    if detection.mix is not None:
        entry["mix"] = detection.mix
    if detection.shares:
        entry["shares"] = detection.shares
    return entry


def encode_detections(detections: Iterable[Detection]) -> bytes:
    return json.dumps(list(map(from_detection, detections)), separators=(",", ":")).encode()


def _parse(payload: bytes) -> Any:
    if len(payload) > MAX_PAYLOAD:
        raise Refusal("oversized", f"a message holds at most {MAX_PAYLOAD:,} bytes, not {len(payload):,}")
    try:
        # This parser also refuses numbers past 4,300 digits, and any value inside more than 200 levels.
        document = from_json(payload.removeprefix(codecs.BOM_UTF8))
    except ValueError as error:
        if str(error).startswith("recursion limit"):
            raise Refusal("malformed", _TOO_DEEP) from None
        raise Refusal("malformed", f"not valid JSON: {error}") from None
    # The parser accepts a 201st level if that level is empty, so check for that here.
    if _EMPTY_LEVEL.search(payload) and _nesting(document) > MAX_NESTING:
        raise Refusal("malformed", _TOO_DEEP)
    return document


def _nesting(document: Any) -> int:
    depth, level = 0, [document]
    while containers := [each for each in level if isinstance(each, list | dict)]:
        depth += 1
        level = [value for each in containers for value in (each.values() if isinstance(each, dict) else each)]
    return depth


def _segment(entry: Any) -> int:
    if not isinstance(entry, dict):
        raise Refusal("malformed", f"expected an object with a segment, not {entry!r:.40}")
    if "segment" not in entry:
        raise Refusal("malformed", "segment is missing")
    segment = entry["segment"]
    if type(segment) not in (int, float) or not 0 <= segment <= MAX_SEGMENT or segment % 1:
        raise Refusal("malformed", f"segment must be a whole number from 0 to {MAX_SEGMENT:,}, not {segment!r:.40}")
    return int(segment)
