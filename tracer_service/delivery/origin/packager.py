"""One variant's output folder, as the packager has left it just now."""

import glob
import os
import posixpath
import re
import time
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path
from urllib.parse import unquote, urlsplit

from tracer_service.delivery.manifests import dash, hls
from tracer_service.delivery.manifests.listing import Address, Listing, ManifestError

# The edge refuses these, as they would name a variant or the origin's own files.
_UNSERVABLE = re.compile(r"(^|/)(a|b|WMPaceInfo)/|(^|/)\.|[%?\\\x00-\x1f]", re.IGNORECASE)
_SEARCH_SECONDS = 0.5


@dataclass(frozen=True, eq=False)
class Manifest:
    content: bytes
    written: float
    listings: list[Listing] = field(default_factory=list)
    master: hls.Master | None = None
    # Of its segments, as far as they have been read.
    digests: dict[Address, str] = field(default_factory=dict)


def servable(path: str) -> str:
    if _UNSERVABLE.search(path):
        raise ValueError(
            f"the edge cannot serve {path}: no folder may be called a, b or WMPaceInfo, "
            "and no name may start with a dot or hold %, ? or a backslash"
        )
    return path


def resolved(manifest: str, uri: str) -> str:
    """The path from the top of the packager's folder."""
    parts = urlsplit(uri)
    path = posixpath.normpath(posixpath.join(posixpath.dirname(manifest), unquote(parts.path)))
    if parts.netloc or path.startswith(("/", "../")):
        raise ValueError(f"{manifest} names {uri!r:.100}, outside its folder: viewers would go round the edge")
    return servable(path)


class PackagerFolder:
    def __init__(self, variant: str, root: Path) -> None:
        self.variant, self.root = variant, root
        self.manifests: dict[str, Manifest] = {}
        # Why a manifest cannot be read, and since when. It may just be half written.
        self.unreadable: dict[str, tuple[str, float]] = {}
        self._paths: list[str] = []
        self._searched = -_SEARCH_SECONDS

    def refresh(self) -> bool:
        """Whether a manifest has changed."""
        before = dict(self.manifests)
        if time.monotonic() - self._searched >= _SEARCH_SECONDS or not self._paths:
            self._paths, self._searched = self._search(), time.monotonic()
        for path in {*self._paths, *self.manifests}:
            try:
                self.manifests[path] = self._read(path)
                self.unreadable.pop(path, None)
            except FileNotFoundError:
                self.manifests.pop(path, None)
                self.unreadable.pop(path, None)
            except (ManifestError, UnicodeError) as error:
                self.unreadable.setdefault(path, (f"{self.root / path}: {error}", time.monotonic()))
        return self.manifests != before

    def fetch(self, manifest: str, address: Address) -> bytes | None:
        """None if it is missing or cut short."""
        first, length = address.span or (0, -1)
        with suppress(FileNotFoundError), self._file(resolved(manifest, address.uri)).open("rb") as file:
            file.seek(first)
            content = file.read(length)
            return content if len(content) >= max(length, 1) else None
        return None

    def key(self, manifest: str, uri: str) -> bytes | None:
        """Also by its last name alone: that of a key server's address, or of the path that ffmpeg writes."""
        path, beside = unquote(urlsplit(uri).path), (self.root / manifest).parent
        for place in (beside / path, beside / posixpath.basename(path), self.root / posixpath.basename(path)):
            with suppress(OSError):
                if place.resolve().is_relative_to(self.root.resolve()) and place.stat().st_size == 16:
                    return place.read_bytes()
        return None

    def _file(self, path: str) -> Path:
        """ffmpeg lists its first audio segment at `$Time$` 0, but names the file by a time before that."""
        file = self.root / path
        if not file.exists() and (zero := re.fullmatch(r"(.*\D|)0(\.\w+)", file.name)):
            return next(file.parent.glob(f"{glob.escape(zero[1])}-[0-9]*{zero[2]}"), file)
        return file

    def _search(self) -> list[str]:
        return [
            servable(Path(folder, name).relative_to(self.root).as_posix())
            for folder, _, names in os.walk(self.root)
            for name in names
            if name.endswith((".m3u8", ".mpd")) and not name.startswith(".")
        ]

    def _read(self, path: str) -> Manifest:
        written, content = (self.root / path).stat().st_mtime, (self.root / path).read_bytes()
        known = self.manifests.get(path)
        unchanged = known if known and known.content == content and known.written >= written else None
        # With no timeline, a DASH manifest may stay the same while segments arrive.
        if unchanged and (path.endswith(".m3u8") or b"SegmentTimeline" in content):
            return unchanged
        if path.endswith(".mpd"):
            listings = self._representations(path, content)
            if unchanged and unchanged.listings == listings:
                return unchanged
            return Manifest(content, time.time() if unchanged else written, listings)
        if not content.endswith((b"\n", b"#EXT-X-ENDLIST")) and time.time() - written < _SEARCH_SECONDS:
            raise ManifestError("its last line is unfinished")
        playlist = hls.read(content.decode("utf-8-sig"))
        if isinstance(playlist, hls.Master):
            return Manifest(content, written, master=playlist)
        return Manifest(content, written, [playlist] if playlist else [])

    def _representations(self, path: str, content: bytes) -> list[Listing]:
        def numbers(media: str) -> list[int]:
            folder, name = posixpath.split(resolved(path, re.sub(r"\$Number[^$]*\$", "$Number$", media)))
            pattern = re.compile(re.escape(name).replace(r"\$Number\$", r"(\d+)"))
            files = (self.root / folder).glob("*")
            return sorted(int(found[1]) for each in files if (found := pattern.fullmatch(each.name)) and found.groups())

        root = dash.parse(content)
        if len(root.findall(f"{dash.NAMESPACE}Period")) > 1:
            raise ManifestError("it has several periods, and only one can be followed")
        listings = dash.read(root, numbers)
        if any((each.text or "").strip() not in ("", "./") for each in root.iter(f"{dash.NAMESPACE}BaseURL")):
            raise ManifestError("it has a BaseURL, which could take viewers round the edge")
        return listings
