"""Cleaning the ids of an exported file, and removing values such as NULL and Total with a warning."""

import re
from collections.abc import Callable, Iterator
from itertools import chain, islice

from tracer_service.importing import text
from tracer_service.importing.spreadsheet import FORMULA_STARTS
from tracer_service.importing.text import FileError
from tracer_service.tracing.settings import MAX_USER_ID

_CONTROL = re.compile(r"[\x00-\x1f\x7f]")
_SCIENTIFIC = re.compile(r"\d([.,]\d+)?E\+\d\d", re.IGNORECASE)
_FLOAT = re.compile(r"\d+\.0")
_FOOTER = re.compile(r"total:? \d.*|\(?\d+ rows?\b.*", re.IGNORECASE)
_AS_TEXT = re.compile(r'="(.*)"')
_MISSING = {"NULL", "null", "(null)", "\\N", "N/A", "#N/A", "#REF!", "#VALUE!", "#NAME?", "NaN", "<NA>", "None"}
_TOTALS = {"Total", "Total:", "Totals", "TOTAL", "Grand Total", "Grand total", "Subtotal", "Sum"}
NOT_IDS = dict.fromkeys(_MISSING, "missing values") | dict.fromkeys(_TOTALS, "rows of totals")
_SAMPLE, _NAMED = 20, 5


def checked(
    cells: Iterator[tuple[int, str]], verbatim: bool, whole_numbers: bool, notify: Callable[[str], None]
) -> Iterator[str]:
    opening = list(islice(cells, _SAMPLE))
    present = [(number, cell) for number, cell in opening if cell not in NOT_IDS]
    if present and not (verbatim or whole_numbers) and all(_FLOAT.fullmatch(cell) for _, cell in present):
        number, cell = present[0]
        raise FileError(
            number,
            f"the ids look like whole numbers saved as floats; --whole-numbers reads {cell} as {cell[:-2]}, "
            "and --verbatim as it stands",
        )
    # Some exports put an apostrophe before all text, so that a spreadsheet does not convert it.
    is_quoted = not verbatim and len(present) > 1 and all(cell.startswith("'") for _, cell in present)
    if is_quoted and not all(cell[1:].startswith(FORMULA_STARTS) for _, cell in present):
        notify("note: the ids start with an apostrophe, which is left out; --verbatim keeps it")
    warned_of_apostrophe = verbatim or is_quoted
    guessed, counts, examples = False, dict[str, int](), dict[str, list[str]]()
    for number, cell in chain(opening, cells):
        if not verbatim and (kind := NOT_IDS.get(cell)):
            counts[kind] = counts.get(kind, 0) + 1
            examples[kind] = [*examples.get(kind, ()), f"{cell} on line {number}"][:_NAMED]
            continue
        user = text.legible(cell, number)
        if not guessed and text.is_legacy(cell):
            guessed = True
            notify(
                f"note: line {number} is not UTF-8; read as Windows-1252 it gives {user!r}. --encoding overrides this."
            )
        if is_quoted and user.startswith("'"):
            user = user[1:].removesuffix("'")
        user = user if verbatim else _unescaped(user, number, whole_numbers)
        if user.startswith("'") and not warned_of_apostrophe:
            warned_of_apostrophe = True
            notify(f"warning: the id on line {number} starts with an apostrophe, which is kept: {user!r:.60}")
        yield _valid(user, number)
    for kind, count in counts.items():
        notify(f"warning: left out {kind} ({count:,}): {', '.join(examples[kind])}; --verbatim takes them as ids")


def _unescaped(user: str, number: int, whole_numbers: bool) -> str:
    # Undo the two ways of stopping a spreadsheet from reading text as a number or a formula: ="text" and 'text.
    if user.startswith("=") and (kept := _AS_TEXT.fullmatch(user)):
        user = kept[1]
    elif user.startswith("'") and user[1:].startswith(FORMULA_STARTS):
        user = user[1:]
    if " " in user and _FOOTER.fullmatch(user):
        raise FileError(number, f"{user!r} looks like a report's footer, not an id; remove the line")
    if "+" in user and _SCIENTIFIC.fullmatch(user):
        raise FileError(number, f"{user} is a long id that a spreadsheet has rounded; export the column as text")
    if whole_numbers and _FLOAT.fullmatch(user):
        if int(user[:-2]) >= 2**53:
            raise FileError(number, f"{user} is too long for a float, which has rounded it; export the column as text")
        return user[:-2]
    return user


def _valid(user: str, number: int) -> str:
    if not user:
        raise FileError(number, "the id is empty")
    if len(user) > MAX_USER_ID or _CONTROL.search(user):
        raise FileError(number, f"an id is at most {MAX_USER_ID} characters with no control codes, not {user!r:.60}")
    return user
