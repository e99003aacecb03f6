"""Finding the ids in a table, a plain list or JSON."""

import re
from collections.abc import Callable, Iterator
from itertools import chain, dropwhile, islice
from typing import Any, BinaryIO

from tracer_service.errors import UserError
from tracer_service.importing import ids, json_records, table, text
from tracer_service.importing.table import Header, Line
from tracer_service.importing.text import FileError
from tracer_service.system.words import series

_HOLDERS = ("user", "subscriber", "account", "customer", "viewer", "member")
# Groups of headings, in order of preference. A header with two names from its best group is ambiguous.
_ID_HEADINGS = (
    {*(f"{holder}id" for holder in _HOLDERS), "user", "subscriber"},
    {*_HOLDERS, "users", "subscribers", "userids", "subscriberids", "id", "ids", "uid", "username"},
)
_PEOPLE = {"users", "subscribers", "customers", "viewers", "members"}
_TITLE_WORDS = re.compile(rf"\b({'|'.join(_HOLDERS)}|roster|export|report|list|id|number|sep)s?\b", re.IGNORECASE)
_WORD = re.compile(r"[^\W\d]([^\W\d]|[ #.-])*")


def read(
    source: BinaryIO,
    encoding: str | None,
    column: str | None,
    no_header: bool,
    notify: Callable[[str], None],
    *,
    sheet: str | None = None,
    verbatim: bool = False,
    whole_numbers: bool = False,
    on_column: Callable[[str], None] = lambda _: None,
) -> Iterator[str]:
    """Yield the file's ids. `on_column` is called with the heading of the chosen column, if it has one."""
    lines = dropwhile(lambda line: table.is_blank(line[1]), text.lines(source, encoding, sheet, notify))
    top = list(islice(lines, 1))
    if top and not no_header and json_records.starts(top[0][1]):
        cells = _cells_of_json(chain(top, lines), column, notify, on_column)
    else:
        top += islice(lines, table.TITLE_LINES - 1)
        cells = _cells_of_table(table.undrawn(table.unaligned(top, lines)), column, no_header, notify, on_column)
    return ids.checked(cells, verbatim, whole_numbers, notify)


def _people(records: Iterator[tuple[int, Any]], notify: Callable[[str], None]) -> Iterator[tuple[int, Any]]:
    """If the file is one object with a list of users, such as an export of a realm or a group, yield that list."""
    opening = list(islice(records, 2))
    number, first = opening[0] if opening else (0, None)
    fields = first if isinstance(first, dict) else {}
    if name := next(
        (name for name, value in fields.items() if table.heading(name) in _PEOPLE and isinstance(value, list)), None
    ):
        if len(opening) == 1:
            notify(f"note: the file is one object, so the ids are taken from its list {name!r}")
            return ((number, each) for each in fields[name])
        notify(f"warning: each record has a list {name!r}, but the records' own ids are taken; export that list alone")
    return chain(opening, records)


def _cells_of_json(
    lines: Iterator[Line], column: str | None, notify: Callable[[str], None], on_column: Callable[[str], None]
) -> Iterator[Line]:
    wanted, key = _wanted(column), None
    for number, record in _people(json_records.read(lines, lambda names: not wanted.isdisjoint(names)), notify):
        if isinstance(record, dict):
            fields = {table.heading(name): value for name, value in record.items()}
            if key is None:
                if wanted.isdisjoint(fields):
                    names = ", ".join(record) or "its fields"
                    raise FileError(
                        number, f"none of {names:.200} is {column or 'a known id field'}; choose one with --column"
                    )
                plain = [name for name, value in record.items() if not isinstance(value, list)]
                candidates = list(record) if wanted.isdisjoint(map(table.heading, plain)) else plain
                written = candidates[_id_column(Header(number, ",", candidates), column)]
                on_column(written)
                key = table.heading(written)
            record = fields.get(key)
        if isinstance(record, bool | list | dict):
            raise FileError(number, f"an id is text or a number, not {record!r:.40}")
        yield number, "null" if record is None else text.trimmed(str(record))


def _cells_of_table(
    lines: Iterator[Line],
    column: str | None,
    no_header: bool,
    notify: Callable[[str], None],
    on_column: Callable[[str], None],
) -> Iterator[Line]:
    opening = list(islice((line for line in lines if not table.is_blank(line[1])), table.TITLE_LINES + 1))
    header = None if no_header else _find_header(opening, column) or _unknown_header(opening, notify)
    if header is None:
        return _cells_without_header(opening, lines, column, no_header)
    known = not _wanted(column).isdisjoint(header.names)
    index = _id_column(header, column) if known else [bool(cell) for cell in header.cells].index(True)
    on_column(text.as_western(header.cells[index]))
    return _cells_under(header, index, chain(opening, lines))


def _wanted(column: str | None) -> set[str]:
    return {table.heading(column)} if column else set().union(*_ID_HEADINGS)


def _unknown_header(opening: list[Line], notify: Callable[[str], None]) -> Header | None:
    """Detect an unknown heading: a single word, above values that all contain a digit or an @."""
    delimiter = _common_delimiter(opening)
    filled = [[cell for cell in table.split(line, delimiter) if cell] for _, line in opening]
    if len(filled) < 3 or any(len(cells) != 1 for cells in filled) or not _WORD.fullmatch(filled[0][0]):
        return None
    if not all(re.search(r"[\d@]", cell) or cell in ids.NOT_IDS for [cell] in filled[1:]):
        return None
    number, line = opening[0]
    notify(f"warning: line {number}, {filled[0][0]!r}, is unlike the rest, so it is a heading; --no-header enrols it")
    return Header(number, delimiter, table.split(line, delimiter))


def _find_header(opening: list[Line], column: str | None) -> Header | None:
    wanted = _wanted(column)
    found = [table.as_header(line, lambda names: not wanted.isdisjoint(names)) for line in opening]
    for index, header in enumerate(found):
        if header is None:
            continue
        # A title such as "Subscribers" looks like a header. Skip it if the real header is on the next line.
        below = found[index + 1] if index + 1 < len(found) else None
        if below and _filled(header) == 1 and (_filled(below) > 1 or header.names[0].endswith("s")):
            continue
        above = [text.trimmed(line) for _, line in opening[:index]]
        if header.delimiter is None and not column and not all(map(_could_be_title, above)):
            raise FileError(
                header.line,
                f"{header.cells[0]!r} may be a heading under a title, or an id in a list; "
                f"give --column {header.cells[0]!r} or --no-header",
            )
        return header
    if column and opening:
        raise FileError(opening[0][0], f"no heading {column!r} near the top; for a column number, add --no-header")
    return None


def _filled(header: Header) -> int:
    return sum(map(bool, header.cells))


def _could_be_title(line: str) -> bool:
    return " " in line or bool(_TITLE_WORDS.search(line))


def _id_column(header: Header, column: str | None) -> int:
    groups = [{table.heading(column)}] if column else _ID_HEADINGS
    matches = next(filter(None, ([at for at, name in enumerate(header.names) if name in group] for group in groups)))
    if len(matches) > 1:
        names = series(repr(header.cells[at]) for at in matches)
        raise FileError(header.line, f"{names} could each be the id column; choose with --column")
    return matches[0]


def _cells_under(header: Header, index: int, lines: Iterator[Line]) -> Iterator[tuple[int, str]]:
    for number, cells in table.rows((line for line in lines if line[0] > header.line), header.delimiter):
        # In a file with one column, keep a line that repeats the heading, because it may be a real id.
        if row := cells if header.delimiter is None else table.fitted(header, number, cells):
            yield number, row[index]


def _cells_without_header(
    opening: list[Line], rest: Iterator[Line], column: str | None, no_header: bool
) -> Iterator[tuple[int, str]]:
    delimiter = _common_delimiter(opening)
    if column and not (column.isdecimal() and int(column) > 0):
        raise UserError("with --no-header, --column is a number, counted from 1")
    if opening and not no_header:
        _refuse_unknown_heading(opening, delimiter)
    index = int(column or 1) - 1
    for number, cells in table.rows(chain(opening, rest), delimiter if column or not no_header else None):
        if not column and any(cells[1:]):
            raise FileError(number, "this line has several columns; choose one with --no-header --column NUMBER")
        yield number, cells[index] if index < len(cells) else ""


def _common_delimiter(opening: list[Line]) -> str | None:
    """The delimiter that splits most of the lines, if any does."""
    splitting = {mark: sum(len(table.split(line, mark)) > 1 for _, line in opening) for mark in table.DELIMITERS}
    best = max(splitting, key=lambda mark: splitting[mark])
    return best if 2 * splitting[best] > len(opening) else None


def _refuse_unknown_heading(opening: list[Line], delimiter: str | None) -> None:
    for number, line in opening if delimiter else ():
        if len(cells := [cell for cell in table.split(line, delimiter) if cell]) > 1:
            names = ", ".join(map(text.as_western, cells))
            raise FileError(number, f"none of {names} is a known id heading; choose one with --column")
    (number, first), others = opening[0], [text.trimmed(line) for _, line in opening[1:]]
    first = text.as_western(text.trimmed(first))
    set_apart = bool(others) and opening[1][0] > number + 1 and all(" " not in other for other in others)
    if first.casefold() in ("email", "e-mail", "login", "name") or (
        " " in first and (set_apart or _TITLE_WORDS.search(first)) and not any(map(_TITLE_WORDS.search, others))
    ):
        raise FileError(number, f"{first!r} may be a heading or an id; give --column {first!r} or --no-header")
