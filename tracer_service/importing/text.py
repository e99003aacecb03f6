"""Decoding a file into lines, with any byte-order mark, encoding and line ending."""

import io
import re
import shutil
import sys
import tempfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Annotated, Any, BinaryIO

import typer

from tracer_service.errors import UserError
from tracer_service.importing import archives, workbooks
from tracer_service.system import text_files

STANDARD_INPUT = Path("-")
Encoding = Annotated[str | None, typer.Option(help="The file's encoding, such as cp1250, if it is not detected.")]
Sheet = Annotated[str | None, typer.Option(help="A spreadsheet's sheet.", show_default="the first")]

# A longer line is returned in pieces, which only the JSON reader accepts.
MAX_LINE = 8 << 20
# White space, plus a byte-order mark left by concatenating files, the zero-width space and DOS's end-of-file mark.
_PADDING = " \t\r\n\x0b\x0c\xa0\u2007\u202f\u3000\ufeff\u200b\x1a"
_UNDECODED = re.compile("[\udc80-\udcff]")


class FileError(UserError):
    def __init__(self, line: int, cause: str) -> None:
        super().__init__(f"line {line}: {cause}")


@contextmanager
def rereadable(path: Path) -> Iterator[BinaryIO]:
    """Open a file so that it can be read twice. A pipe is first copied to a temporary file."""
    with open(sys.stdin.fileno(), "rb", closefd=False) if path == STANDARD_INPUT else path.open("rb") as source:
        if source.seekable():
            yield source
            return
        with tempfile.TemporaryFile() as copy:
            shutil.copyfileobj(source, copy)
            copy.seek(0)
            yield copy


def lines(
    source: Any, encoding: str | None, sheet: str | None = None, notify: Callable[[str], None] = lambda _: None
) -> Iterator[tuple[int, str]]:
    """Yield numbered lines as they arrive, from a text file, a spreadsheet or a compressed file.

    Bytes that are not UTF-8 are kept as lone surrogates. Callers then decode only the values that they use, with
    `legible`.
    """
    if rows := workbooks.lines(source, sheet, notify):
        yield from rows
        return
    with archives.unpacked(source) as content:
        yield from _decoded(content, encoding)


def _decoded(source: Any, encoding: str | None) -> Iterator[tuple[int, str]]:
    chosen = text_files.encoding_of(source.peek(512)[:512], encoding)
    try:
        text = io.TextIOWrapper(source, chosen, "surrogateescape" if chosen.startswith("utf-8") else "strict")
    except LookupError:
        raise UserError(f"there is no encoding called {chosen!r}") from None
    number = 1
    try:
        while line := text.readline(MAX_LINE):
            yield number, line
            number += line[-1] == "\n"
    except UnicodeError:
        raise FileError(number, f"this or a later line is not valid {chosen}; give the right --encoding") from None
    finally:
        if not source.closed:
            text.detach()


def trimmed(value: str) -> str:
    return value.strip(_PADDING)


def is_legacy(value: str) -> bool:
    return not value.isascii() and bool(_UNDECODED.search(value))


def as_western(value: str) -> str:
    """Decode a value as Windows-1252 if it was not valid UTF-8. Return other values unchanged."""
    return trimmed(value.encode(errors="surrogateescape").decode("cp1252", "replace")) if is_legacy(value) else value


def legible(value: str, line: int) -> str:
    """Like `as_western`, but raise unless the result looks like a Western European word."""
    if not is_legacy(value):
        return value
    guess = as_western(value)
    foreign = re.findall(r"[^\x00-\x7f]+", guess)
    odd_case = re.search(r"[a-z][À-ÞŠŒŽŸ]", guess)
    if odd_case or not all(len(run) <= 2 and re.fullmatch("[À-ÖØ-öø-ÿŠŒŽšœžŸ’–€]+", run) for run in foreign):
        raise FileError(line, f"{guess!r} is in an unknown encoding; name it, as in --encoding cp1250")
    return guess
