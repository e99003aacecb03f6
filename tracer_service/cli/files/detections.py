"""Detections from JSON Lines, a JSON array, or a table with the columns segment, and symbol or mix."""

import json
import re
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from itertools import chain, islice
from typing import Any, BinaryIO, NoReturn

from tracer_service.bus import messages, topics
from tracer_service.cli.files import table, text
from tracer_service.cli.files.table import Header, Line
from tracer_service.cli.files.text import FileError
from tracer_service.tracing.feed.record import Detection

_FIELDS = ("segment", "symbol", "confidence", "mix", "feed")
_READINGS = ("symbol", "mix")
_NOTHING = {"", "null", "none", "na", "n/a", "#n/a", "nan", "-", "?"}
_NUMBER = re.compile(r"[+-]?(\d+[.,]?\d*|[.,]\d+)([eE][+-]?\d{1,3})?", re.ASCII)
_GROUPED = re.compile(r"[1-9]\d{0,2}([.,' \xa0\u202f]\d{3})+", re.ASCII)
_JSON_START = re.compile(r'\{\s*("|$)|\[\s*(\{|\]|$)')
# A line's number, and a call that gives its entries or raises.
_Unparsed = tuple[int, Callable[[], list[Any]]]


@dataclass(frozen=True)
class Reading:
    detection: Detection
    feed: str | None


def _stop(error: FileError) -> NoReturn:
    raise error


def read(source: BinaryIO, encoding: str | None, on_bad_line: Callable[[FileError], None] = _stop) -> Iterator[Reading]:
    """Each reading as soon as its line has arrived."""
    for number, parse in _unparsed(text.lines(source, encoding)):
        try:
            yield from [_reading(entry) for entry in parse()]
        except FileError as error:
            on_bad_line(error)
        except (ValueError, RecursionError) as error:
            on_bad_line(FileError(number, str(error)))


def _unparsed(lines: Iterator[Line]) -> Iterator[_Unparsed]:
    first = None
    for line in islice((line for line in lines if not table.is_blank(line[1])), table.TITLE_LINES + 1):
        first = first or line
        if _JSON_START.match(text.trimmed(line[1])):
            return _json(line, lines)
        if header := table.as_header(line, lambda names: "segment" in names and not set(names).isdisjoint(_READINGS)):
            return _table(header, lines)
    if first:
        raise FileError(first[0], "expected JSON Lines, or a table whose header has segment and symbol or mix")
    return iter(())


def _json(first: Line, rest: Iterator[Line]) -> Iterator[_Unparsed]:
    opening = text.trimmed(first[1])
    if opening in ("[", "{", "[{") or (opening.startswith("[") and opening.endswith(",")):
        yield first[0], partial(_json_entries, first[0], "".join([first[1], *(line for _, line in rest)]))
        return
    for number, line in chain([first], rest):
        if not table.is_blank(line):
            yield number, partial(_json_entries, number, line)


def _json_entries(number: int, content: str) -> list[Any]:
    try:
        parsed = json.loads(text.trimmed(content))
    except json.JSONDecodeError as error:
        raise FileError(number + error.lineno - 1, f"not valid JSON: {error.msg}") from None
    return [
        {table.heading(name): value for name, value in entry.items()} if isinstance(entry, dict) else entry
        for entry in (parsed if isinstance(parsed, list) else [parsed])
    ]


def _table(header: Header, lines: Iterator[Line]) -> Iterator[_Unparsed]:
    names = header.names
    if repeated := [name for name in _FIELDS if names.count(name) > 1]:
        raise FileError(header.line, f"there are two columns called {repeated[0]}")
    reading = next(name for name in names if name in _READINGS)

    def entries(number: int, cells: list[str]) -> list[Any]:
        if len(cells) <= max(names.index("segment"), names.index(reading)):
            raise ValueError(f"the line ends before its segment and {reading}")
        row = table.fitted(header, number, cells)
        return [_typed(dict(zip(names, row, strict=False)))] if row else []

    for number, cells in table.rows(lines, header.delimiter):
        yield number, partial(entries, number, cells)


def _typed(cells: dict[str, str]) -> dict[str, Any]:
    segment, symbol, confidence, mix = (text.as_western(cells.get(name, "")) for name in _FIELDS[:4])
    if _GROUPED.fullmatch(segment):
        if re.fullmatch(r"\d+[.,]000", segment):
            raise ValueError(
                f"segment {segment} may be {segment[:-4]} or {segment[:-4]}000; save it without separators"
            )
        segment = re.sub(r"\D", "", segment)
    return {
        "segment": _number(segment),
        "symbol": _number(symbol),
        "confidence": _share(confidence),
        "mix": _share(mix),
        "feed": cells.get("feed"),
    }


def _share(cell: str) -> float | str | None:
    number = _number(text.trimmed(cell.removesuffix("%")))
    return float(f"{number / 100:.15g}") if cell.endswith("%") and isinstance(number, float) else number


def _number(cell: str) -> float | str | None:
    """A number with either decimal mark; anything else is left for the message parser to judge."""
    if cell.casefold() in _NOTHING:
        return None
    return float(cell.replace(",", ".")) if _NUMBER.fullmatch(cell) else cell


def _reading(entry: Any) -> Reading:
    detection, feed = messages.to_detection(entry), entry.get("feed")
    if feed is None or feed == "":
        return Reading(detection, None)
    name = text.as_western(str(feed))
    topics.check_feed_name(name)
    return Reading(detection, name)
