"""The event's folder at the origin, in the layout that the edge reads."""

import os
from contextlib import AbstractContextManager, suppress
from pathlib import Path
from typing import BinaryIO

import cbor2

from tracer_service.errors import UserError
from tracer_service.system import locks

_VERSION, _SEGMENTS, _POSITION = 1, 2, 6
# Our own CBOR key, from the private-use range. It holds the full segment number, because a position has only 15 bits.
_SEGMENT_NUMBER = -70_000
_POSITIONS, _UNMARKED = 1 << 15, -1


class OutputFolder:
    def __init__(self, root: Path) -> None:
        self.root = root
        self._written: dict[str, bytes] = {}

    def locked(self) -> AbstractContextManager[int]:
        return locks.exclusive(self.root / ".lock", UserError(f"another `tracer origin` is writing {self.root}"))

    def add_marked(self, path: str, segment: int, a: bytes, b: bytes) -> None:
        pace = {_VERSION: 1, _SEGMENTS: [{_POSITION: segment % _POSITIONS}], _SEGMENT_NUMBER: segment}
        for place, content in zip(self._places(path), (a, b, cbor2.dumps(pace)), strict=True):
            _replace(place, content)

    def add_unmarked(self, path: str, content: bytes) -> None:
        a, _, sidecar = self._places(path)
        _replace(a, content)
        _replace(sidecar, cbor2.dumps({_VERSION: 1, _SEGMENTS: [{_POSITION: _UNMARKED}]}))

    def size(self, path: str) -> int:
        return self._places(path)[0].stat().st_size

    def remove(self, path: str) -> None:
        for place in reversed(self._places(path)):
            place.unlink(missing_ok=True)

    def put(self, path: str, content: bytes, durably: bool = False) -> None:
        """Write a file that has no variants, such as a manifest or the state. Skip the write if it is unchanged."""
        if self._written.get(path) != content:
            _replace(self.root / path, content, durably)
            self._written[path] = content

    def _places(self, path: str) -> list[Path]:
        file = self.root / path
        return [file.parent / part / file.name for part in ("a", "b", "WMPaceInfo")]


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
