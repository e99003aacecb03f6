"""Compressed files: gzip, bzip2, xz, or a zip archive of one file."""

import bz2
import gzip
import io
import lzma
import zipfile
import zlib
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

from tracer_service.errors import UserError

MAX_UNPACKED = 1 << 30
_TOO_LARGE = f"a compressed file may unpack to {MAX_UNPACKED >> 30} GiB at most; unpack this one first"
# Deflate's highest possible compression ratio. A file that declares a higher one is damaged.
_BEST_RATIO = 1032
ZIP = b"PK\x03\x04"
_STREAMS: dict[bytes, Callable[[Any], Any]] = {
    b"\x1f\x8b": gzip.open,
    b"\xfd7zXZ": lzma.open,
    **{b"BZh%d1AY" % level: bz2.open for level in range(1, 10)},
}


@contextmanager
def unpacked(source: Any) -> Iterator[Any]:
    """Yield a stream of the decompressed content, or the file itself if it is not compressed."""
    start = source.peek(8)
    opener = next((each for signature, each in _STREAMS.items() if start.startswith(signature)), None)
    try:
        if opener:
            if source.seekable():
                if opener is gzip.open:
                    _check_trailer(source)
                _check_unpacked_size(opener(source))
                source.seek(0)
            yield io.BufferedReader(opener(source))
        elif start.startswith(ZIP):
            yield io.BufferedReader(_only_file(opened_zip(source)))
        else:
            yield source
    except (EOFError, gzip.BadGzipFile, zlib.error, lzma.LZMAError, zipfile.BadZipFile) as error:
        raise UserError(f"the file is compressed, but damaged or cut short: {error}") from None


def opened_zip(source: Any) -> zipfile.ZipFile:
    if not source.seekable():
        raise UserError("a spreadsheet or a zip archive cannot be read from a pipe; name the file")
    try:
        archive = zipfile.ZipFile(source)
    except zipfile.BadZipFile:
        raise UserError("the file is a spreadsheet or a zip archive, but damaged or cut short") from None
    # The declared sizes can be trusted, because zipfile never reads more than a member declares.
    _check(sum(member.file_size for member in archive.infolist()))
    return archive


def _only_file(archive: zipfile.ZipFile) -> Any:
    files = [each for each in archive.infolist() if not each.is_dir() and not each.filename.startswith("__MACOSX/")]
    if len(files) != 1 or files[0].flag_bits & 1:
        raise UserError(f"the archive holds {len(files)} files; it must hold one, with no password")
    return archive.open(files[0])


def _check_trailer(source: Any) -> None:
    """Refuse most oversized gzip files quickly, by the size of the last member, which is stored at the file's end."""
    packed = source.seek(0, io.SEEK_END)
    source.seek(max(packed - 4, 0))
    declared = int.from_bytes(source.read(), "little")
    source.seek(0)
    if MAX_UNPACKED < declared <= packed * _BEST_RATIO:
        raise UserError(f"{_TOO_LARGE}, unless it is cut short")


def _check_unpacked_size(stream: Any) -> None:
    """Check the size by decompressing once. That is much faster than parsing, and no declared size can be trusted."""
    size = 0
    while chunk := stream.read(1 << 20):
        _check(size := size + len(chunk))


def _check(size: int) -> None:
    if size > MAX_UNPACKED:
        raise UserError(_TOO_LARGE)
