"""The renditions that a pirate's manifest offers, and loading the segment list of any one of them."""

import time
from dataclasses import dataclass, field

from tracer_service.watcher import media
from tracer_service.watcher.failures import SourceError
from tracer_service.watcher.fetching import CutShort, Fetcher
from tracer_service.watcher.manifests import dash, hls
from tracer_service.watcher.manifests.track import Track, Variants

MOST_PLAYLIST_BYTES = 8 << 20
_MOST_RENDITIONS = 32


def whole_lines(content: bytes, error: SourceError) -> bytes:
    """Return what can be used of a manifest whose download broke off, or raise the error."""
    if content.rstrip().endswith(b"MPD>"):
        return content
    if b"#EXT" not in (lines := content[: max(content.rfind(b"\n"), content.rfind(b"\r")) + 1]):
        raise error
    return lines


@dataclass
class _Rendition:
    url: str
    # Its place among a DASH manifest's representations.
    rank: int = 0
    variables: dict[str, str] = field(default_factory=dict)


class Renditions:
    """A list with the best first. It grows when an entry turns out to be a manifest of several renditions."""

    def __init__(self, fetcher: Fetcher, url: str, content: bytes) -> None:
        self._fetcher, self._all = fetcher, [_Rendition(url)]
        self._known = {(url, 0)}
        # The last manifest with its address, and until when it may be used in place of fetching it.
        self._held, self._held_until = (url, content), float("inf")

    def __len__(self) -> int:
        return len(self._all)

    def load(self, index: int) -> Track:
        while True:
            rendition = self._all[index]
            is_held = self._held[0] == rendition.url and time.monotonic() < self._held_until
            is_fresh = not is_held or self._held_until == float("inf")
            url, content = self._held = self._held if is_held else self._fetch(rendition.url)
            self._held_until = 0 if is_fresh else self._held_until
            found = self._read(url, content, rendition)
            if isinstance(found, Track):
                break
            if not (variants := self._unknown([_Rendition(each, 0, found.variables) for each in found.urls])):
                raise SourceError("the manifest lists no video")
            self._all[index : index + 1] = variants
        if is_fresh:
            self._held_until = time.monotonic() + found.valid_seconds
        ranks = range(1, min(found.renditions, _MOST_RENDITIONS)) if len(self._all) == 1 else ()
        self._all += self._unknown([_Rendition(url, rank) for rank in ranks])
        rendition.url = found.url
        return found

    def _unknown(self, renditions: list[_Rendition]) -> list[_Rendition]:
        """The limit also ends a chain of master playlists that name each other."""
        new = [each for each in renditions if (each.url, each.rank) not in self._known]
        new = new[: _MOST_RENDITIONS + 1 - len(self._known)]
        self._known |= {(each.url, each.rank) for each in new}
        return new

    def _fetch(self, url: str) -> tuple[str, bytes]:
        try:
            return self._fetcher.get(url, MOST_PLAYLIST_BYTES)
        except CutShort as error:
            return error.url, whole_lines(error.content, error)

    def _read(self, url: str, content: bytes, rendition: _Rendition) -> Track | Variants:
        if (kind := media.manifest_kind(content)) is None:
            raise self._fetcher.not_video(content)
        if kind == "HLS":
            return hls.read(url, content, rendition.variables)
        return dash.read(url, content, rendition.rank, self._fetcher.server_time())
