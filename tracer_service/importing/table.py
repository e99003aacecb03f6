"""Parsing a text table: finding its header below any title, its delimiter and its cells."""

import csv
import re
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from functools import lru_cache
from itertools import chain, pairwise

from tracer_service.importing.text import MAX_LINE, FileError, as_western, trimmed

Line = tuple[int, str]
DELIMITERS = ",;\t|"
# The most non-blank lines that may come before the header.
TITLE_LINES = 20
_RULE = re.compile(r"(?=.*[-=─═]{2})[-=+|:\s─-╿]+")
SPACED_RULE = re.compile(r"-{2,}( +-{2,})+\s*")
_ROW_COUNT = re.compile(r"\(?\d+ rows?\b.*", re.IGNORECASE)


@dataclass(frozen=True)
class Header:
    line: int
    # None for a table of one column, whose values may hold commas.
    delimiter: str | None
    cells: list[str]

    @property
    def names(self) -> list[str]:
        return list(map(heading, self.cells))


@lru_cache(maxsize=256)
def heading(cell: str) -> str:
    """Normalise a heading, so that "User ID", "user_id" and "userId" are equal."""
    return re.sub(r"[\W_]+", "", as_western(cell).casefold())


def is_blank(line: str) -> bool:
    """Whether a line is empty, has only empty cells, or is a Markdown code fence."""
    return line.startswith("```") or not trimmed(trimmed(line).strip(DELIMITERS + ' "'))


def undrawn(lines: Iterable[Line]) -> Iterator[Line]:
    """Remove the borders that a database client or Markdown draws in a table, and the row count below it."""
    drawn = False
    for number, line in lines:
        if len(line) == MAX_LINE:
            raise FileError(number, f"a line may hold at most {MAX_LINE:,} characters")
        if _RULE.fullmatch(line):
            drawn = True
        elif not (drawn and _ROW_COUNT.fullmatch(trimmed(line))):
            yield number, line.replace("│", "|") if drawn else line


def unaligned(opening: list[Line], rest: Iterator[Line]) -> Iterator[Line]:
    """Convert columns aligned with spaces to tab-separated ones. The dashes under the headings give the positions."""
    rule = next((line for _, line in opening[1:] if SPACED_RULE.fullmatch(line)), "")
    starts = [found.start() for found in re.finditer("-+", rule)]
    for number, line in chain(opening, rest):
        if starts and not _ROW_COUNT.fullmatch(trimmed(line)):
            line = "\t".join(line[first:last].strip() for first, last in pairwise([*starts, None])) + "\n"
        yield number, line


def split(line: str, delimiter: str | None) -> list[str]:
    if delimiter is None:
        return [_unquoted(trimmed(line))]
    try:
        return list(map(trimmed, next(csv.reader([line], delimiter=delimiter, skipinitialspace=True), [])))
    except csv.Error:
        return [line]


def as_header(line: Line, recognised: Callable[[list[str]], bool]) -> Header | None:
    """Parse a line as a header, with the delimiter that gives the most columns. None unless `recognised` accepts it."""
    number, text = line
    candidates = [Header(number, delimiter, split(text, delimiter)) for delimiter in DELIMITERS]
    candidates = [header for header in candidates if len(header.cells) > 1] or [Header(number, None, split(text, None))]
    return max(
        (each for each in candidates if recognised(each.names)),
        key=lambda each: len(each.cells),
        default=None,
    )


def rows(lines: Iterable[Line], delimiter: str | None) -> Iterator[tuple[int, list[str]]]:
    """Yield the non-blank rows, each with the number of its first line."""
    if delimiter is None:
        yield from ((number, split(line, None)) for number, line in lines if not is_blank(line))
        return
    numbers: list[int] = []

    def texts() -> Iterator[str]:
        for number, line in lines:
            numbers.append(number)
            yield line
        if numbers:
            raise FileError(numbers[0], "a quotation mark is never closed")

    try:
        for cells in csv.reader(texts(), delimiter=delimiter, skipinitialspace=True):
            number, cells = numbers[0], list(map(trimmed, cells))
            numbers.clear()
            if any(cells) and not cells[0].startswith("```"):
                yield number, cells
    except csv.Error as error:
        raise FileError(numbers[0], f"{error}; is a quotation mark never closed?") from None


def fitted(header: Header, number: int, cells: list[str]) -> list[str] | None:
    """Pad a row to the header's width. Return None if it repeats the header, as happens in concatenated files."""
    if cells == header.cells:
        return None
    if any(cells[len(header.cells) :]):
        raise FileError(
            number,
            f"there are {len(cells)} values under {len(header.cells)} headings; "
            f"put quotation marks around a value that holds {header.delimiter!r}",
        )
    return cells + [""] * (len(header.cells) - len(cells))


def _unquoted(value: str) -> str:
    quoted = len(value) > 1 and value[0] == value[-1] == '"' and '"' not in value[1:-1].replace('""', "")
    return trimmed(value[1:-1].replace('""', '"')) if quoted else value
