"""The records of a JSON file, as it is read: JSON Lines, an array, or an object around an array."""

import io
import re
from collections.abc import Callable, Collection, Iterator
from typing import Any

import ijson
from ijson.common import JSONError

from tracer_service.cli.files import table, text
from tracer_service.cli.files.table import Line
from tracer_service.cli.files.text import FileError

_START = re.compile(r'\{\s*("|$)|\[\s*([{\]"]|\d+\s*[,\]]|$)')
_AROUND = {
    *("users", "subscribers", "accounts", "customers", "viewers", "members", "ids", "userids", "subscriberids"),
    *("detections", "readings", "data", "items", "results", "rows", "records", "value"),
}
_Events = Iterator[tuple[str, Any]]


def starts(line: str) -> bool:
    return bool(_START.match(text.trimmed(line[:200])))


def read(lines: Iterator[Line], is_record: Callable[[Collection[str]], bool]) -> Iterator[tuple[int, Any]]:
    """Each with the line that it ends on. A number is an int or a Decimal, so no digit is lost.

    An array inside an object holds the records, unless the headings of the keys before it make that object one.
    """
    feed = _Feed(lines)
    events: _Events = ijson.basic_parse(feed, multiple_values=True)
    try:
        for kind, value in events:
            for record in _records(kind, value, events, is_record):
                yield feed.number, record
    except JSONError as error:
        raise FileError(feed.number, f"not valid JSON: {str(error).splitlines()[0]}") from None
    except RecursionError:
        raise FileError(feed.number, "the JSON is nested too deeply") from None


class _Feed:
    """At most a line a read, so that the parser is never ahead of `number`."""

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
    fields, around = dict[str, Any](), False
    for name, kind, value in _members(events):
        if kind == "start_array" and table.heading(name) in _AROUND and not is_record([*map(table.heading, fields)]):
            around = True
            yield from _records(kind, value, events, is_record)
        else:
            fields[name] = _value(kind, value, events)
    if not around:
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
