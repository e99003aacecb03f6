"""Writing CSV that a spreadsheet opens correctly and safely."""

import csv
import io
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

FORMULA_STARTS = tuple("=+-@＝＋－＠")


def to_csv(rows: Iterable[Mapping[str, Any]], columns: Sequence[str], with_header: bool = True) -> bytes:
    """Encode rows as UTF-8 CSV. The header starts with a byte-order mark, without which Excel garbles accents."""
    content = io.StringIO()
    # Quote all text, so that a ";" in an id does not start a new cell in locales where ";" is the delimiter.
    writer = csv.writer(content, quoting=csv.QUOTE_NONNUMERIC)
    if with_header:
        csv.writer(content).writerow(columns)
    writer.writerows([_escape_formula(row.get(column)) for column in columns] for row in rows)
    return content.getvalue().encode("utf-8-sig" if with_header else "utf-8")


def _escape_formula(value: Any) -> Any:
    """Put an apostrophe before text that a spreadsheet could run as a formula."""
    risky = isinstance(value, str) and (value.lstrip().startswith(FORMULA_STARTS) or value.startswith(("\t", "\r")))
    return f"'{value}" if risky else value
