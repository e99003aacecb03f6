"""Reading a file that a user saved as text, with any byte-order mark, or as UTF-16 without one."""

import codecs
from pathlib import Path

# Test UTF-32 first, because its little-endian mark starts with UTF-16's.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8-sig",
}


def read(file: Path, errors: str = "strict") -> str:
    """Return a small file's text, without the white space around it. Every line ends in LF."""
    content = file.read_bytes()
    return content.decode(encoding_of(content), errors).replace("\r\n", "\n").replace("\r", "\n").strip()


def encoding_of(start: bytes, stated: str | None = None) -> str:
    """Return the encoding that the byte-order mark names, or else the `stated` one, or else a guess."""
    marked = next((name for mark, name in _MARKS.items() if start.startswith(mark)), None)
    return marked or stated or _guess(start)


def _guess(start: bytes) -> str:
    """In UTF-16, ASCII text has a zero in every other byte."""
    even, odd = start[::2].count(0), start[1::2].count(0)
    return "utf-8" if 4 * max(even, odd) <= len(start) else "utf-16-le" if odd > even else "utf-16-be"
