"""One variant of the packager: its manifests as they were last read, from a folder or a web server."""

from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import dataclass, field
from functools import cache, cached_property, partial
from typing import Protocol

from tracer_service.media.manifests import dash, hls, values
from tracer_service.media.manifests.listing import Listing, ManifestError
from tracer_service.origin.core.offers import NEWEST, Files, Offer
from tracer_service.origin.core.paths import resolved, servable

# A playlist that does not end with a line break may be half written, until it has stayed the same for this long.
_UNFINISHED_SECONDS = 0.5


@dataclass(frozen=True)
class Document:
    content: bytes
    # When the manifest was written, in seconds since the epoch.
    written: float


class Source(Files, Protocol):
    # The folder or URL, for use in messages.
    name: str

    def documents(self, now: float) -> Mapping[str, Document | str]:
        """Map each manifest's path to its content, or to the reason why it cannot be read.

        An unchanged manifest must be returned as the same object.
        """

    def lister(self, manifest: str) -> dash.Lister | None:
        """Return a function that lists the existing segments, for a DASH manifest that has no timeline."""


@dataclass(frozen=True, eq=False)
class Manifest:
    path: str
    document: Document
    offers: list[Offer] = field(default_factory=list)
    master: hls.Master | None = None

    @cached_property
    def lines(self) -> dict[str, int]:
        """By track, the shorter side of each picture whose size this manifest gives."""
        sizes: dict[str, list[str]] = {}
        for tag, uri in self.master.tags if self.master else ():
            with suppress(ValueError):
                sizes[f"{resolved(self.path, uri)}#"] = (tag.get("RESOLUTION") or "").lower().split("x")
        if self.path.endswith(".mpd"):
            for group in dash.parse(self.document.content).iter(f"{dash.NAMESPACE}AdaptationSet"):
                for each in group.iter(f"{dash.NAMESPACE}Representation"):
                    sides = [each.get(side) or group.get(side) or "" for side in ("width", "height")]
                    sizes[f"{self.path}#{each.get('id')}"] = sides
        found = {name: min(values.integer(side) or 0 for side in sides) for name, sides in sizes.items()}
        return {name: lines for name, lines in found.items() if lines}


class Packager:
    def __init__(self, variant: str, source: Source, is_final: bool) -> None:
        self.variant, self.source, self._is_final = variant, source, is_final
        # If a manifest becomes unreadable, its last readable version stays here.
        self.manifests: dict[str, Manifest] = {}
        self.unreadable: dict[str, str] = {}
        self._first_seen: dict[str, tuple[Document, float]] = {}

    def refresh(self, now: float) -> bool:
        """Read the manifests again, and return whether any has changed."""
        before, documents = self.manifests, self.source.documents(now)
        self.manifests, self.unreadable = {path: before[path] for path in documents if path in before}, {}
        for path, document in documents.items():
            try:
                if isinstance(document, str):
                    raise ManifestError(document)
                self.manifests[path] = self._read(servable(path), document, before.get(path), now)
            except ValueError as error:
                self.unreadable[f"{self.variant} {path}"] = f"{self.source.name}/{path}: {error}"
        return self.manifests != before

    def _read(self, path: str, document: Document, known: Manifest | None, now: float) -> Manifest:
        content, is_dash = document.content, path.endswith(".mpd")
        # With no timeline, a DASH manifest may stay the same while segments arrive.
        if known and known.document is document and (not is_dash or b"SegmentTimeline" in content):
            return known
        if is_dash:
            read = self._dash_reader(path, content)
            if known and known.document is document and [each.listing for each in known.offers] == read(NEWEST):
                return known
            return Manifest(path, document, self._offers(path, document, read))
        if not content.endswith((b"\n", b"\r", b"#EXT-X-ENDLIST")) and not self._is_final:
            if self._first_seen.get(path, (None,))[0] is not document:
                self._first_seen[path] = document, now
            if now - self._first_seen[path][1] < _UNFINISHED_SECONDS:
                raise ManifestError("its last line is unfinished")
        parse = cache(partial(hls.read, content.decode("utf-8-sig", "replace")))
        if isinstance(playlist := parse(NEWEST), hls.Master):
            return Manifest(path, document, master=playlist)
        return Manifest(path, document, self._offers(path, document, lambda last: _listings(parse(last))))

    def _offers(self, path: str, document: Document, read: Callable[[int], list[Listing]]) -> list[Offer]:
        def reread(index: int, last: int) -> Listing:
            return read(last)[index]

        return [
            Offer(self.variant, path, listing, self.source, partial(reread, index), document.written)
            for index, listing in enumerate(read(NEWEST))
        ]

    def _dash_reader(self, path: str, content: bytes) -> Callable[[int], list[Listing]]:
        root, lister = dash.parse(content), self.source.lister(path)
        if len(root.findall(f"{dash.NAMESPACE}Period")) > 1:
            raise ManifestError("it has several periods, and only one can be followed")
        read = cache(partial(dash.read, root, lister and cache(lister)))
        read(NEWEST)
        if any((each.text or "").strip() not in ("", "./") for each in root.iter(f"{dash.NAMESPACE}BaseURL")):
            raise ManifestError("it has a BaseURL, which could let viewers bypass the edge")
        return read


def _listings(playlist: hls.Master | Listing | None) -> list[Listing]:
    return [playlist] if isinstance(playlist, Listing) else []
