"""Streaming the records of a JSON file: JSON Lines, an array, or an object that wraps an array."""

import io
import re
from collections.abc import Callable, Collection, Iterator
from typing import Any

import ijson
from ijson.common import JSONError

from tracer_service.importing import table, text
from tracer_service.importing.table import Line
from tracer_service.importing.text import FileError

_START = re.compile(r'\{\s*("|$)|\[\s*([{\]"]|\d+\s*[,\]]|$)')
# The keys under which a wrapper object may hold its array of records.
_WRAPPER_KEYS = {
    *("users", "subscribers", "accounts", "customers", "viewers", "members", "ids", "userids", "subscriberids"),
    *("detections", "readings", "data", "items", "results", "rows", "records", "value"),
}
_Events = Iterator[tuple[str, Any]]


def starts(line: str) -> bool:
    return bool(_START.match(text.trimmed(line[:200])))


def read(lines: Iterator[Line], is_record: Callable[[Collection[str]], bool]) -> Iterator[tuple[int, Any]]:
    """Yield each record with the number of the line on which it ends. Numbers are int or Decimal, so no digit is lost.

    An object is treated as a wrapper is_wrapper an array, unless `is_record` accepts the keys that precede the array.
    """
    reader = _LineReader(lines)
    events: _Events = ijson.basic_parse(reader, multiple_values=True)
    try:
        for kind, value in events:
            for record in _records(kind, value, events, is_record):
                yield reader.number, record
    except JSONError as error:
        raise FileError(reader.number, f"not valid JSON: {str(error).splitlines()[0]}") from None
    except RecursionError:
        raise FileError(reader.number, "the JSON is nested too deeply") from None


class _LineReader:
    """A file object that returns at most one line for each read, so that `number` is the line being parsed."""

    def __init__(self, lines: Iterator[Line]) -> None:
        self._lines, self._line, self.number = lines, io.BytesIO(), 0

    def read(self, size: int) -> bytes:
        while size and not (piece := self._line.read(size)):
            self.number, line = next(self._lines, (self.number, ""))
            if not line:
                return b""
            self._line = io.BytesIO(b"" if line.startswith("```") else text.as_western(line).lstrip("\ufeff").encode())
        return piece if size else b""


def _records(kind: str, value: Any, events: _Events, is_record: Callable[[Collection[str]], bool]) -> Iterator[Any]:
    if kind == "start_array":
        for kind, value in events:
            if kind == "end_array":
                return
            yield _value(kind, value, events)
    if kind != "start_map":
        yield _value(kind, value, events)
        return
    fields, is_wrapper = dict[str, Any](), False
    for name, kind, value in _members(events):
        if (
            kind == "start_array"
            and table.heading(name) in _WRAPPER_KEYS
            and not is_record([*map(table.heading, fields)])
        ):
            is_wrapper = True
            yield from _records(kind, value, events, is_record)
        else:
            fields[name] = _value(kind, value, events)
    if not is_wrapper:
        yield fields


def _members(events: _Events) -> Iterator[tuple[str, str, Any]]:
    for kind, name in events:
        if kind == "end_map":
            return
        yield name, *next(events)


def _value(kind: str, value: Any, events: _Events) -> Any:
    if kind == "start_map":
        return {name: _value(inner, first, events) for name, inner, first in _members(events)}
    if kind == "start_array":
        return list(_records(kind, value, events, bool))
    return value
