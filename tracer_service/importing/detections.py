"""Finding the detections in JSON or in a table."""

from collections.abc import Callable, Iterator
from functools import partial
from itertools import chain, islice
from typing import Any, BinaryIO, NoReturn

from tracer_service.errors import UserError
from tracer_service.importing import json_records, table, text
from tracer_service.importing.detection_fields import READINGS, Fields, Reading, has_segment, is_header
from tracer_service.importing.table import Header, Line
from tracer_service.importing.text import FileError

# A line number, and a function that parses the line into entries. Parsing is deferred so that errors can be skipped.
_Unparsed = tuple[int, Callable[[], list[Any]]]


def _stop(error: FileError) -> NoReturn:
    raise error


def read(
    source: BinaryIO,
    encoding: str | None,
    on_bad_line: Callable[[FileError], None] = _stop,
    *,
    notify: Callable[[str], None] = lambda _: None,
    sheet: str | None = None,
    feed_column: str | None = None,
    erase_unsure: bool = False,
    variants: int | None = 2,
) -> Iterator[Reading]:
    """Yield each reading as soon as its line has arrived. `variants` is None if the event's is not known."""
    fields = Fields(notify, feed_column, erase_unsure, variants)
    for number, parse in _unparsed(text.lines(source, encoding, sheet, notify), fields):
        try:
            yield from [fields.reading(entry) for entry in parse()]
        except FileError as error:
            on_bad_line(error)
        except ValueError as error:
            on_bad_line(FileError(number, str(error)))


def _unparsed(lines: Iterator[Line], fields: Fields) -> Iterator[_Unparsed]:
    top: list[Line] = []
    for line in islice((line for line in lines if not table.is_blank(line[1])), table.TITLE_LINES + 1):
        if json_records.starts(line[1]):
            return _json(line, lines)
        top.append(line)
        if table.SPACED_RULE.fullmatch(line[1]) and len(top) > 1:
            lines = table.unaligned(top[-2:], lines)
            line = next(lines)
        if header := table.as_header((line[0], line[1].replace("│", "|")), is_header):
            return _table(header, table.undrawn(lines), fields)
    if top:
        raise FileError(top[0][0], "expected JSON Lines, or a table whose header has segment and symbol or mix")
    return iter(())


def _json(first: Line, rest: Iterator[Line]) -> Iterator[_Unparsed]:
    """Read JSON. JSON Lines are parsed one at a time, so that a bad line does not lose the others."""
    lines = chain([first], rest)
    if len(first[1]) >= text.MAX_LINE or text.trimmed(first[1]).endswith(tuple("[{,:")):
        return ((number, partial(list, [entry])) for number, entry in json_records.read(lines, has_segment))
    return ((line[0], partial(_json_line, line)) for line in lines if not table.is_blank(line[1]))


def _json_line(line: Line) -> list[Any]:
    return [entry for _, entry in json_records.read(iter([line]), has_segment)]


def _table(header: Header, lines: Iterator[Line], fields: Fields) -> Iterator[_Unparsed]:
    try:
        columns = fields.columns(tuple(header.cells))
    except ValueError as error:
        raise FileError(header.line, str(error)) from None
    places = {field: header.cells.index(name) for field, name in columns.items()}
    reading = min(places.keys() & READINGS, key=lambda field: places[field])

    def entries(number: int, cells: list[str]) -> list[Any]:
        if len(cells) <= max(places["segment"], places[reading]):
            raise UserError(f"the line ends before its segment and {reading}")
        row = table.fitted(header, number, cells)
        return [dict(zip(header.cells, row, strict=False))] if row else []

    for number, cells in table.rows(lines, header.delimiter):
        yield number, partial(entries, number, cells)
