"""The event's folder at the origin, in the layout that the edge reads."""

import os
from contextlib import AbstractContextManager, suppress
from pathlib import Path
from typing import BinaryIO

import cbor2

from tracer_service.errors import UserError
from tracer_service.system import locks
from tracer_service.tracing.settings import LETTERS

_VERSION, _SEGMENTS, _POSITION = 1, 2, 6
# Our own CBOR key, from the private-use range. It holds the full segment number, because a position has only 15 bits.
_SEGMENT_NUMBER = -70_000
_SIDECARS = "WMPaceInfo"
_POSITIONS, _UNMARKED = 1 << 15, -1


class OutputFolder:
    def __init__(self, root: Path) -> None:
        self.root = root
        self._written: dict[str, bytes] = {}

    def locked(self) -> AbstractContextManager[int]:
        return locks.exclusive(self.root / ".lock", UserError(f"another `tracer origin` is writing {self.root}"))

    def add_marked(self, path: str, segment: int, *variants: bytes) -> None:
        for letter, content in zip(LETTERS, variants, strict=False):
            _replace(self._place(path, letter), content)
        pace = {_VERSION: 1, _SEGMENTS: [{_POSITION: segment % _POSITIONS}], _SEGMENT_NUMBER: segment}
        _replace(self._place(path, _SIDECARS), cbor2.dumps(pace))

    def add_unmarked(self, path: str, content: bytes) -> None:
        _replace(self._place(path, "a"), content)
        _replace(self._place(path, _SIDECARS), cbor2.dumps({_VERSION: 1, _SEGMENTS: [{_POSITION: _UNMARKED}]}))

    def size(self, path: str) -> int:
        return self._place(path, "a").stat().st_size

    def remove(self, path: str) -> None:
        # These go before the sidecar, by which the edge tells their folders from renditions called c to h.
        with suppress(FileNotFoundError, NotADirectoryError):
            for letter in LETTERS[2:]:
                self._place(path, letter).unlink()
        for folder in (_SIDECARS, "b", "a"):
            self._place(path, folder).unlink(missing_ok=True)

    def put(self, path: str, content: bytes, durably: bool = False) -> None:
        """Write a file that has no variants, such as a manifest or the state. Skip the write if it is unchanged."""
        if self._written.get(path) != content:
            _replace(self.root / path, content, durably)
            self._written[path] = content

    def read(self, path: str) -> bytes | None:
        with suppress(FileNotFoundError, NotADirectoryError):
            return (self.root / path).read_bytes()
        return None

    def append(self, path: str, content: bytes) -> None:
        with (self.root / path).open("ab") as file:
            file.write(content)

    def link(self, path: str, new_path: str) -> None:
        """Give each variant of a file a second name, which outlasts the first. It takes no more disk until then."""
        for letter in LETTERS:
            file, new = self._place(path, letter), self._place(new_path, letter)
            if letter != "a" and not file.is_file():
                break
            if not new.exists():
                new.parent.mkdir(parents=True, exist_ok=True)
                try:
                    new.hardlink_to(file)
                except OSError:
                    # Some network file systems have no hard links.
                    _replace(new, file.read_bytes())

    def _place(self, path: str, folder: str) -> Path:
        file = self.root / path
        return file.parent / folder / file.name


def _created(path: Path) -> BinaryIO:
    try:
        return path.open("wb")
    except FileNotFoundError:
        path.parent.mkdir(parents=True, exist_ok=True)
        return path.open("wb")


def _replace(path: Path, content: bytes, durably: bool = False) -> None:
    draft = path.with_name(".draft")
    try:
        with _created(draft) as file:
            file.write(content)
            if durably:
                file.flush()
                os.fsync(file.fileno())
        draft.replace(path)
    except OSError as error:
        with suppress(OSError):
            draft.unlink()
        # Add the path, because an error from a write, such as a full disk, does not name the file.
        raise OSError(error.errno, error.strerror, str(path)) from None
