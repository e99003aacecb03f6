"""Reading a packager's output from a folder."""

import glob
import math
import os
import posixpath
import re
import time
from collections.abc import Iterator, Mapping
from contextlib import suppress
from functools import partial
from pathlib import Path
from urllib.parse import unquote, urlsplit

from tracer_service.media.manifests import dash
from tracer_service.media.manifests.listing import Address
from tracer_service.origin.core.paths import resolved
from tracer_service.origin.packager import Document

_SEARCH_SECONDS = 0.5
# Searching a folder with many files is slow, so the search for new manifests is limited to this share of the time.
_SEARCH_SHARE = 0.005
# A file can change again within the resolution of its modification time, so a recent one is always read.
_RECENT_SECONDS = 0.1
_SEGMENT_ENDINGS = (".ts", ".m4s", ".m4v", ".m4a", ".cmfv", ".cmfa", ".aac", ".vtt")


class Folder:
    def __init__(self, root: Path) -> None:
        self.root, self.name = root, str(root)
        self._paths: dict[str, Path] = {}
        self._next_search = -math.inf
        self._known: dict[str, tuple[object, Document]] = {}

    def documents(self, now: float) -> Mapping[str, Document | str]:
        if now >= self._next_search or not self._paths:
            began = time.thread_time()
            self._paths = {file.relative_to(self.root).as_posix(): file for file in sorted(_manifests_in(self.root))}
            self._next_search = now + max(_SEARCH_SECONDS, (time.thread_time() - began) / _SEARCH_SHARE)
        found: dict[str, Document | str] = {}
        for path, file in self._paths.items():
            try:
                found[path] = self._read(path, file)
            except FileNotFoundError:
                self._known.pop(path, None)
            except OSError as error:
                found[path] = str(error.strerror)
        return found

    def fetch(self, manifest: str, address: Address, most: int | None = None) -> bytes | None:
        first, length = address.span or (0, None)
        with suppress(OSError), self._file(resolved(manifest, address.uri)).open("rb") as file:
            if length and os.fstat(file.fileno()).st_size < first + length:
                return None
            file.seek(first)
            return file.read(min(filter(None, (length, most)), default=-1)) or None
        return None

    def key(self, manifest: str, uri: str) -> bytes | None:
        """Find a key in the packager's folder.

        It is also looked up by file name alone, because the URI may be that of a key server, or a local path that
        ffmpeg wrote.
        """
        path, beside = unquote(urlsplit(uri).path), (self.root / manifest).parent
        for place in (beside / path, beside / posixpath.basename(path), self.root / posixpath.basename(path)):
            with suppress(OSError):
                if place.resolve().is_relative_to(self.root.resolve()) and place.stat().st_size == 16:
                    return place.read_bytes()
        return None

    def lister(self, manifest: str) -> dash.Lister:
        return partial(self._numbers, manifest)

    def _numbers(self, manifest: str, media: str) -> list[int]:
        folder, name = posixpath.split(resolved(manifest, re.sub(r"\$Number[^$]*\$", "$Number$", media)))
        pattern = re.compile(re.escape(name).replace(r"\$Number\$", r"(\d+)"))
        files = (self.root / folder).glob("*")
        return sorted(int(found[1]) for each in files if (found := pattern.fullmatch(each.name)) and found.groups())

    def _file(self, path: str) -> Path:
        """Return the file for a path. ffmpeg lists its first audio segment at `$Time$` 0, but puts a negative time in
        the file's name.
        """
        file = self.root / path
        if (zero := re.fullmatch(r"(.*\D|)0(\.\w+)", file.name)) and not file.exists():
            return next(file.parent.glob(f"{glob.escape(zero[1])}-[0-9]*{zero[2]}"), file)
        return file

    def _read(self, path: str, file: Path) -> Document:
        status, (signature, known) = file.stat(), self._known.get(path, (None, None))
        current = status.st_ino, status.st_size, status.st_mtime_ns, status.st_ctime_ns
        if known and signature == current:
            return known
        is_recent = time.time() - status.st_ctime < _RECENT_SECONDS
        document = Document(file.read_bytes(), status.st_mtime)
        self._known[path] = None if is_recent else current, known if known == document else document
        return self._known[path][1]


def _manifests_in(folder: Path) -> Iterator[Path]:
    with suppress(OSError):
        # Listing names alone is much faster than os.walk, which matters with 10,000 segments in a folder.
        for name in [each for each in os.listdir(folder) if not each.endswith(_SEGMENT_ENDINGS)]:  # noqa: PTH208
            if name.endswith((".m3u8", ".mpd")) and not name.startswith("."):
                yield folder / name
            elif (folder / name).is_dir() and not (folder / name).is_symlink():
                yield from _manifests_in(folder / name)
