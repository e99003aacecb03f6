"""Printing. Text from users is escaped, so that it is never interpreted as markup or terminal control codes."""

import json
import sys
import time
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Any

from tracer_service.errors import UserError
from tracer_service.system.log import Log, printable

if TYPE_CHECKING:
    from rich.progress import Progress

_LOGGED_STATUS_SECONDS = 10.0


def plain(value: Any) -> str:
    if value is None or value in ([], {}, ""):
        return "-"
    if isinstance(value, bool):
        return "yes" if value else "no"
    if isinstance(value, int):
        return f"{value:,}"
    if isinstance(value, float):
        return f"{value:.6g}"
    if isinstance(value, Mapping):
        return ", ".join(f"{plain(key)}: {plain(item)}" for key, item in value.items())
    if isinstance(value, list | tuple):
        return ", ".join(map(plain, value))
    return printable(str(value))


def print_json(document: Any) -> None:
    print(json.dumps(document, indent=2))


def print_fields(fields: Mapping[str, Any], as_json: bool = False) -> None:
    if as_json:
        return print_json(fields)
    width = max(map(len, fields), default=0)
    for name, value in fields.items():
        print(f"{name:<{width}}  {plain(value)}")


def print_table(rows: Iterable[Mapping[str, Any]], columns: Sequence[str], if_empty: str = "") -> None:
    """Columns are padded and never cut, so that ids can be copied."""
    cells = [[plain(row.get(column)) for column in columns] for row in rows]
    if not cells:
        return print(if_empty)
    widths = [max(map(len, column)) for column in zip(columns, *cells, strict=True)]
    for line in [list(columns), *cells]:
        print("  ".join(cell.ljust(width) for cell, width in zip(line, widths, strict=True)).rstrip())


def note(message: str) -> None:
    print(plain(message), file=sys.stderr)


def warn_if_unproven(described: Mapping[str, Any]) -> None:
    if described["bound"] != "proven":
        note(f"warning: {described['bound_note']}")


def progress(transient: bool = False) -> "Progress":
    """A progress bar on standard error. Tasks set a `detail` field. A `transient` bar is erased when it ends."""
    from rich.console import Console
    from rich.progress import BarColumn, MofNCompleteColumn, Progress, TextColumn, TimeElapsedColumn

    label, detail = (TextColumn(text, markup=False) for text in ("{task.description}", "{task.fields[detail]}"))
    return Progress(
        label,
        BarColumn(),
        MofNCompleteColumn(),
        TimeElapsedColumn(),
        detail,
        console=Console(stderr=True),
        transient=transient,
    )


@contextmanager
def drafted(path: Path) -> Iterator[Path]:
    """Yield a temporary file that replaces `path` if the block succeeds, so that no half-written file looks whole."""
    if path.is_dir():
        raise UserError(f"{path} is a folder; name a file")
    draft = path.with_name(f"{path.name}.partial")
    try:
        yield draft
        draft.replace(path)
    finally:
        draft.unlink(missing_ok=True)


@contextmanager
def status_line() -> Iterator[Callable[[str], None]]:
    """Yield a function that shows a long command's status: in place on a terminal, or as occasional lines in a log."""
    if sys.stderr.isatty():
        from rich.console import Console
        from rich.live import Live
        from rich.text import Text

        with Live(console=Console(stderr=True), auto_refresh=False, transient=True, redirect_stdout=False) as live:
            yield lambda status: live.update(Text(plain(status)), refresh=True)
        return
    logged = -_LOGGED_STATUS_SECONDS

    def log(status: str) -> None:
        nonlocal logged
        if time.monotonic() - logged >= _LOGGED_STATUS_SECONDS:
            logged = time.monotonic()
            Log(__name__).info(status, routine=True)

    yield log
