"""User ids from a table or a plain list. Ids stay text: nothing is converted, and doubt is an error."""

import re
from collections.abc import Callable, Iterator
from itertools import chain, islice
from typing import BinaryIO

from tracer_service.cli.files import table, text
from tracer_service.cli.files.table import Header, Line
from tracer_service.cli.files.text import FileError
from tracer_service.tracing.settings import MAX_USER_ID

_HOLDERS = ("user", "subscriber", "account", "customer", "viewer", "member")
# The first group that a header has a name from decides; two names from one group are ambiguous.
_ID_HEADINGS = (
    {*(f"{holder}id" for holder in _HOLDERS), "user", "subscriber"},
    {*_HOLDERS, "users", "subscribers", "userids", "subscriberids", "id", "ids", "uid", "username"},
)
_TITLE_WORDS = re.compile(rf"\b({'|'.join(_HOLDERS)}|roster|export|report|list|id|number|sep)s?\b", re.IGNORECASE)
_CONTROL = re.compile(r"[\x00-\x1f\x7f]")
_SCIENTIFIC = re.compile(r"\d([.,]\d+)?E\+\d\d")
_FOOTER = re.compile(r"total:? \d.*|\(?\d+ rows?\b.*", re.IGNORECASE)
_AS_TEXT = re.compile(r'="(.*)"')


def read(
    source: BinaryIO, encoding: str | None, column: str | None, no_header: bool, notify: Callable[[str], None]
) -> Iterator[str]:
    lines = text.lines(source, encoding)
    opening = list(islice((line for line in lines if not table.is_blank(line[1])), table.TITLE_LINES + 1))
    header = None if no_header else _find_header(opening, column)
    if header:
        cells = _cells_under(header, _id_column(header, column), chain(opening, lines))
    else:
        cells = _cells_without_header(opening, lines, column, no_header)
    guessed = False
    for number, cell in cells:
        user = _checked(text.legible(cell, number), number)
        if not guessed and text.is_legacy(cell):
            guessed = True
            notify(
                f"note: line {number} is not UTF-8; read as Windows-1252 it gives {user!r}. --encoding overrides this."
            )
        yield user


def _find_header(opening: list[Line], column: str | None) -> Header | None:
    wanted = {table.heading(column)} if column else set().union(*_ID_HEADINGS)
    found = [table.as_header(line, lambda names: not wanted.isdisjoint(names)) for line in opening]
    for index, header in enumerate(found):
        if header is None:
            continue
        # A title such as "Subscribers" can pass for a header; the real one is then right below it.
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
        names = " and ".join(repr(header.cells[at]) for at in matches)
        raise FileError(header.line, f"{names} could each be the id column; choose with --column")
    return matches[0]


def _cells_under(header: Header, index: int, lines: Iterator[Line]) -> Iterator[tuple[int, str]]:
    for number, cells in table.rows((line for line in lines if line[0] > header.line), header.delimiter):
        # In a single column, a line like the heading may well be an id.
        if row := cells if header.delimiter is None else table.fitted(header, number, cells):
            yield number, row[index]


def _cells_without_header(
    opening: list[Line], rest: Iterator[Line], column: str | None, no_header: bool
) -> Iterator[tuple[int, str]]:
    delimiter = _common_delimiter(opening)
    if column and not (column.isdecimal() and int(column) > 0):
        raise ValueError("with --no-header, --column is a number, counted from 1")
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


def _checked(cell: str, number: int) -> str:
    user = kept[1] if cell.startswith("=") and (kept := _AS_TEXT.fullmatch(cell)) else cell
    if not user:
        raise FileError(number, "the id is empty")
    if len(user) > MAX_USER_ID or _CONTROL.search(user):
        raise FileError(number, f"an id is at most {MAX_USER_ID} characters with no control codes, not {user!r:.60}")
    if " " in user and _FOOTER.fullmatch(user):
        raise FileError(number, f"{user!r} looks like a report's footer, not an id; remove the line")
    if "+" in user and _SCIENTIFIC.fullmatch(user):
        raise FileError(number, f"{user} is a long id that a spreadsheet has rounded; export the column as text")
    return user
