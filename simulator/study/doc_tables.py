"""Writing measured tables into the manual."""

import re
from collections.abc import Sequence
from pathlib import Path

from tracer_service.errors import UserError


def markdown_table(rows: Sequence[Sequence[str]]) -> str:
    """The first row is the header."""
    lines = [rows[0], ["---"] * len(rows[0]), *rows[1:]]
    return "".join(f"| {' | '.join(line)} |\n" for line in lines)


def replace_table(page: Path, name: str, rows: Sequence[Sequence[str]]) -> None:
    """Replace the table that follows `<!-- table: name -->`."""
    marker = f"<!-- table: {name} -->\n"
    text, found = re.subn(rf"{marker}(\|.*\n)*", lambda _: marker + markdown_table(rows), page.read_text("utf-8"))
    if not found:
        raise UserError(f"{page} has no line {marker.strip()}")
    page.write_text(text, "utf-8")
