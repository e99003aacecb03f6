"""A spreadsheet's rows as lines of CSV, so that they are read like any other table."""

import csv
import io
import re
import warnings
from collections.abc import Callable, Iterable, Iterator
from functools import partial
from typing import Any

from tracer_service.errors import UserError
from tracer_service.importing import archives

_OLD_EXCEL = b"\xd0\xcf\x11\xe0"
# A spreadsheet keeps only 15 digits of a number, so values this large may have been rounded.
_ROUNDED = 10**15
_Sheets = dict[str, Callable[[], Iterable[Iterable[str]]]]


def lines(source: Any, sheet: str | None, notify: Callable[[str], None]) -> Iterator[tuple[int, str]] | None:
    """Return the sheet's rows as numbered CSV lines, or None if the file is not a spreadsheet."""
    start = source.peek(8)
    members = archives.opened_zip(source).namelist() if start.startswith(archives.ZIP) else []
    if members:
        source.seek(0)
    if "xl/workbook.xml" in members:
        return _lines(_from_xlsx, source, sheet, notify)
    if start.startswith(_OLD_EXCEL) or {"content.xml", "xl/workbook.bin"} & set(members):
        return _lines(_from_others, source, sheet, notify)
    return None


def _lines(
    read: Callable[[Any], _Sheets], source: Any, sheet: str | None, notify: Callable[[str], None]
) -> Iterator[tuple[int, str]]:
    try:
        sheets = {name: rows for name, rows in read(source).items() if any(map(any, rows()))}
        chosen = sheet or next(iter(sheets), "")
        if not sheet and len(sheets) > 1:
            notify(
                f"warning: only the sheet {chosen!r} is read, of {', '.join(map(repr, sheets))}; choose with --sheet"
            )
        for number, cells in enumerate(sheets[chosen]() if chosen in sheets else (), 1):
            line = io.StringIO()
            csv.writer(line, lineterminator="\n").writerow(cells)
            yield number, line.getvalue()
    # Both libraries let their parsers' many exception types through.
    except Exception as error:
        raise UserError(f"the file is a spreadsheet, but damaged or under a password: {error}") from None
    if sheet and sheet not in sheets:
        raise UserError(f"there is no sheet {sheet!r} with anything in it, only {', '.join(map(repr, sheets))}")


def _from_xlsx(source: Any) -> _Sheets:
    """Read .xlsx with openpyxl, because it streams and gives each cell's number format."""
    import openpyxl

    def rows(sheet: Any) -> Iterator[list[str]]:
        # Ignore the sheet's declared size, which some programs set too small.
        sheet.reset_dimensions()
        return ([_as_shown(cell.value, cell.number_format) for cell in row] for row in sheet.iter_rows())

    with warnings.catch_warnings(action="ignore"):
        book = openpyxl.load_workbook(source, read_only=True, data_only=True)
    return {sheet.title: partial(rows, sheet) for sheet in book.worksheets if sheet.sheet_state == "visible"}


def _from_others(source: Any) -> _Sheets:
    from python_calamine import CalamineWorkbook

    book = CalamineWorkbook.from_filelike(source)

    def rows(name: str) -> Iterator[list[str]]:
        return (
            [_as_shown(value) for value in row] for row in book.get_sheet_by_name(name).to_python(skip_empty_area=False)
        )

    return {name: partial(rows, name) for name in book.sheet_names}


def _as_shown(value: Any, number_format: str | None = None) -> str:
    if type(value) not in (int, float) or value % 1:
        return "" if value is None else str(value)
    if abs(value) >= _ROUNDED:
        return f"{value:.5E}"
    return f"{int(value):0{len(number_format) if number_format and re.fullmatch('0+', number_format) else 1}}"
