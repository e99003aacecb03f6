"""Following a pirate's HLS playlist or DASH manifest: first what it already holds, then the live edge."""

import re
import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import lru_cache
from itertools import accumulate
from urllib.parse import urljoin

from tracer_service.media import aes
from tracer_service.media.manifests import dash, hls
from tracer_service.media.manifests.listing import Address, Listing, ManifestError, Piece
from tracer_service.system import quoting
from tracer_service.watcher import media
from tracer_service.watcher.failures import SourceError
from tracer_service.watcher.fetching import Fetcher
from tracer_service.watcher.messages import Parent

MOST_PLAYLIST_BYTES, MOST_SEGMENT_BYTES = 8 << 20, 64 << 20
# Skip segments older than this, because a live origin no longer has their originals.
_BACKLOG_SECONDS = 360.0
_STALLED_SECONDS = 30.0
# After this many failed segments in a row, the stream is opened again from its first address.
_MOST_FAILURES = 5


@dataclass(frozen=True)
class Upcoming:
    """A media segment that has not been fetched yet."""

    seconds: float
    # The duration of the listed segments after it. It is 0 for the newest, and large in a backlog.
    newer_seconds: float
    # False if the playlist has ended, or never was live.
    is_live: bool


Wanted = Callable[[Upcoming], bool]


def is_manifest(start: bytes) -> bool:
    text = start.removeprefix(b"\xef\xbb\xbf").lstrip()
    return text.startswith(b"#EXTM3U") or (text.startswith(b"<") and b"<MPD" in text)


def not_video(content: bytes, fetcher: Fetcher) -> SourceError:
    """Return an error that quotes the reply's text, because servers often send an error page with status 200."""
    text = re.sub(rb"(?is)<(script|style).*?(</\1>|$)|<[^<>]*>", b" ", content[:4096]).decode(errors="replace")
    words = " ".join(text.split())
    if "\ufffd" in words[:100] or "\0" in words[:100]:
        return SourceError("the server sent something that is not video")
    shown = fetcher.quoted(words)
    return SourceError(f"the server sent text instead of video: {shown!r}" if shown else "the reply is empty")


class Playlist:
    """Follows one playlist. It is kept across reconnections, so that no segment is read twice."""

    def __init__(self, fetcher: Fetcher, parent: Parent, once: bool, resume_after: int | None, wanted: Wanted) -> None:
        self._wanted = wanted
        self._fetcher, self._parent, self._once, self._resume_after = fetcher, parent, once, resume_after
        self._taken: set[tuple[int, str]] = set()
        self._was_live = False
        self._last_ordinal: int | None = None
        self._small_file = lru_cache(4)(self._fetch)

    def segments(self, url: str, content: bytes) -> Iterator[bytes]:
        """Yield each segment, decrypted and after its init segment. It returns only for a recording, or with `once`."""
        self._small_file.cache_clear()
        url, listing = self._listing(url, content)
        grew, failures = time.monotonic(), 0
        while True:
            self._was_live |= not listing.ended
            new = self._new_in(listing)
            newer = sum(piece.seconds for piece in new)
            for piece in new:
                newer = 0.0 if piece is new[-1] else max(newer - piece.seconds, 0.0)
                self._parent.at(piece.ordinal)
                self._taken.add(_identity(piece))
                grew = time.monotonic()
                if not self._wanted(Upcoming(piece.seconds, newer, not listing.ended)):
                    continue
                try:
                    found, failures = self._segment(url, piece), 0
                except SourceError as error:
                    if (failures := failures + 1) == _MOST_FAILURES and not self._once:
                        raise
                    self._parent.warn(f"a segment was skipped: {error}")
                    continue
                yield found
            if self._once or not self._was_live:
                return
            if listing.ended or time.monotonic() - grew > _STALLED_SECONDS:
                raise SourceError("the playlist has ended" if listing.ended else "the playlist has stopped growing")
            newest = listing.segments[-1].seconds if listing.segments else 1
            self._parent.sleep(min(max(newest / 4, 0.25), 1))
            url, listing = self._listing(*self._fetcher.get(url, MOST_PLAYLIST_BYTES))

    def _new_in(self, listing: Listing) -> list[Piece]:
        pieces = listing.segments
        if self._resume_after is not None and pieces and self._resume_after <= pieces[-1].ordinal:
            self._taken = {_identity(piece) for piece in pieces if piece.ordinal <= self._resume_after}
        # Forget segments that have left the playlist, because a restarted server may reuse their names.
        self._resume_after, self._taken = None, self._taken & set(map(_identity, pieces)) if pieces else self._taken
        if self._was_live and not self._once:
            ages = accumulate(piece.seconds for piece in reversed(pieces))
            pieces = pieces[sum(age > _BACKLOG_SECONDS for age in ages) :]
        new = [piece for piece in pieces if _identity(piece) not in self._taken and "#EXT-X-GAP" not in piece.tags]
        if new and self._last_ordinal is not None and new[0].ordinal > self._last_ordinal + 1 and listing.numbered:
            self._parent.warn("some segments left its playlist before they could be read")
        self._last_ordinal = pieces[-1].ordinal if pieces else self._last_ordinal
        return new

    def _listing(self, url: str, content: bytes, may_be_master: bool = True) -> tuple[str, Listing]:
        """Return the URL and the listing of the video rendition with the highest bitrate."""
        if not is_manifest(content[: media.DISGUISE_BYTES]):
            raise not_video(content, self._fetcher)
        if b"#EXT-X-" not in content and (channels := len(re.findall(rb"#EXTINF: ?(?:-1|0)[ ,]", content))):
            raise SourceError(f"it is a list of {channels:,} channels; give the addresses in it that may be yours")
        try:
            if b"#EXTM3U" not in content[: media.DISGUISE_BYTES]:
                found: hls.Master | Listing | None = max(
                    (each for each in dash.read(dash.parse(content.lstrip())) if each.video),
                    key=lambda each: each.bandwidth,
                    default=None,
                )
            else:
                found = hls.read(content.decode("utf-8-sig", "replace"))
        except ManifestError as error:
            # After a colon comes a library's message, which quotes the manifest.
            cause = quoting.quoted(str(error).partition(": ")[0])
            raise SourceError(f"the manifest cannot be read: {cause}") from None
        if isinstance(found, Listing):
            return url, found
        if not found or not found.video_uris or not may_be_master:
            raise SourceError("the manifest lists no video")
        best = max(found.video_uris, key=found.bandwidths.__getitem__)
        return self._listing(*self._fetcher.get(_joined(url, best), MOST_PLAYLIST_BYTES), may_be_master=False)

    def _segment(self, url: str, piece: Piece) -> bytes:
        content = self._fetch(_absolute(url, piece.address))
        init = self._small_file(_absolute(url, piece.init)) if piece.init else b""
        if any(key.method != "AES-128" for key in piece.keys):
            raise SourceError("it is protected by DRM; watch a recording of the screen instead")
        for key in piece.keys[:1]:
            secret = self._small_file(_absolute(url, Address(key.uri)))
            try:
                content = aes.decrypted(content, secret, key.iv, media.is_media)
                init = init if not init or media.is_media(init) else aes.decrypted(init, secret, key.iv, media.is_media)
            except ValueError:
                raise SourceError("it does not decrypt with the playlist's key") from None
        return b"".join(self._undisguised(part) for part in ([init] if init else []) + [content])

    def _undisguised(self, content: bytes) -> bytes:
        if (start := media.start_of(content)) is None:
            raise not_video(content, self._fetcher)
        return content[start:]

    def _fetch(self, address: Address) -> bytes:
        return self._fetcher.get(address.uri, MOST_SEGMENT_BYTES, address.span)[1]


def _absolute(base: str, address: Address) -> Address:
    return Address(_joined(base, address.uri), address.span)


def _joined(base: str, uri: str) -> str:
    try:
        return urljoin(base, uri)
    except ValueError:
        raise SourceError("an address is malformed") from None


def _identity(piece: Piece) -> tuple[int, str]:
    """Return a key for the segment. It omits the query, where servers put a token that changes at each reload."""
    name = re.split("[?#]", piece.address.uri, maxsplit=1)[0].rpartition("/")[2]
    return piece.ticks[0] if piece.ticks else piece.ordinal, name
