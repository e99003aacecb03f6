"""CSV that a spreadsheet opens as it was meant."""

import csv
import io
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

FORMULA_STARTS = tuple("=+-@＝＋－＠")


def to_csv(rows: Iterable[Mapping[str, Any]], columns: Sequence[str], with_header: bool = True) -> bytes:
    """UTF-8 with a byte-order mark, without which Excel garbles accents."""
    content = io.StringIO()
    # Quoting all text keeps a ";" in an id from starting a new cell where that is the delimiter.
    writer = csv.writer(content, quoting=csv.QUOTE_NONNUMERIC)
    csv.writer(content).writerows([columns] * with_header)
    writer.writerows([_inert(row.get(column)) for column in columns] for row in rows)
    return content.getvalue().encode("utf-8-sig" if with_header else "utf-8")


def _inert(value: Any) -> Any:
    """An apostrophe keeps text that could be a formula as text."""
    risky = isinstance(value, str) and (value.lstrip().startswith(FORMULA_STARTS) or value.startswith(("\t", "\r")))
    return f"'{value}" if risky else value
