"""Reading an event's files directly from the origin, in a folder or on a web server, and never through the edge."""

import posixpath
import re
from collections import defaultdict
from contextlib import suppress
from pathlib import Path
from urllib.parse import quote, unquote, urlsplit

import httpx
from av.container import InputContainer

from tracer_service.errors import UserError
from tracer_service.media import common_encryption
from tracer_service.media.aes import decrypted
from tracer_service.media.manifests import archive, originals
from tracer_service.media.manifests.originals import Original, Originals
from tracer_service.system import http
from tracer_service.tracing.settings import LETTERS
from tracer_service.watcher import media
from tracer_service.watcher.content_keys import ContentKeys
from tracer_service.watcher.failures import WatcherError

_WAIT_SECONDS = 10.0


class Unreadable(WatcherError):
    """The operator has to change something before any original can be read."""


class Origin:
    def __init__(self, place: str, event: str, keys: ContentKeys | None = None) -> None:
        """`keys` are decryption keys that the origin does not publish."""
        self.keys, self._http = keys or ContentKeys(), None
        self.name = f"{place.rstrip('/')}/{event}"
        if "://" in place:
            if not place.lower().startswith(("http://", "https://")):
                raise UserError("--origin must be a folder, or an http:// or https:// address")
            try:
                url = httpx.URL(self.name)
            except (httpx.InvalidURL, ValueError):
                raise UserError("--origin is not a valid address") from None
            self.name = str(url.copy_with(username=None, password=None))
            self._http = http.client(url, base_url=url, timeout=_WAIT_SECONDS, follow_redirects=True)
        self._listed: tuple[object, Originals] | None = None

    def listing(self) -> Originals | None:
        """Return the list of originals, or None if there is none yet.

        An unchanged list is returned as the same object.
        """
        version: object = None
        if not self._http:
            with suppress(FileNotFoundError, NotADirectoryError):
                status = Path(self.name, originals.FILE).stat()
                version = status.st_mtime_ns, status.st_ino, status.st_size
        if not self._listed or version is None or version != self._listed[0]:
            if (content := self._read(originals.FILE)) is None:
                return None
            version = version or hash(content)
            if not self._listed or version != self._listed[0]:
                self._listed = version, originals.read(content)
        return self._listed[1]

    def first_listing(self, event_created: str | None) -> Originals:
        """Return the list of originals.

        Raise ConnectionError if the origin does not yet have segments of the event that was created at `event_created`.
        """
        listing = self.listing()
        if listing and event_created not in (None, listing.event_created):
            raise ConnectionError(f"{self.name} was written for an earlier event of this name")
        if not listing or not any(listing.renditions.values()):
            raise ConnectionError(
                f"{self.name} has no {originals.FILE}, which `tracer origin` writes with its first segment"
            )
        return listing

    def archived(self, event_created: str) -> dict[str, list[Original]]:
        """Return each rendition's segments in the origin's archive of that event, oldest first."""
        content = self._read(archive.INDEX)
        index, renditions = archive.read_index(content) if content else None, defaultdict(list)
        for page in index.pages if index and index.event_created == event_created else ():
            for rendition, segment in archive.read_list(self._read(archive.list_of(page)) or b""):
                renditions[rendition].append(segment)
        return dict(renditions)

    def open(self, original: Original, symbol: int) -> InputContainer | None:
        """Open and decrypt one variant of a segment. Return None if it has been deleted."""
        content = self._read(_in_variant(original.path, symbol if original.marked else 0))
        init = self._read(_in_variant(original.init, 0)) if original.init else b""
        if content is None or init is None:
            return None
        if entry := common_encryption.key_entry(init, content):
            key = self.keys.with_id(common_encryption.key_id(entry))
            return media.opened(common_encryption.with_default(init, entry) + content, key)
        if any("METHOD=AES-128" not in line for line in original.key_lines):
            raise Unreadable("the originals are MPEG-TS under SAMPLE-AES, which cannot be read; package them as MP4")
        return media.opened(init + (self._decrypted(original, content) if original.key_lines else content))

    def _decrypted(self, original: Original, content: bytes) -> bytes:
        line = original.key_lines[0]
        found = re.search(r"IV=0[xX]([0-9a-fA-F]+)", line)
        iv = int(found[1] if found else "0", 16).to_bytes(16)
        published = [key for path in original.key_files if (key := self._read(_in_variant(path, 0)))]
        for key in [*published, *self.keys.unnamed]:
            with suppress(ValueError):
                return decrypted(content, key, iv, media.is_media)
        uri = re.search(r'URI="([^"]*)"', line)
        name = posixpath.basename(unquote(urlsplit(uri[1]).path)) if uri else ""
        given = "none of the keys given fits" if self.keys.unnamed else "the origin does not hold their key"
        raise Unreadable(f"the originals are encrypted with AES-128, and {given}; give the key {name!r:.60} with --key")

    def _read(self, path: str) -> bytes | None:
        if not self._http:
            with suppress(FileNotFoundError, NotADirectoryError):
                return Path(self.name, path).read_bytes()
            return None
        try:
            reply = self._http.get(quote(path), headers={"Cache-Control": "no-cache"})
        except http.FAILURES as error:
            cause = str(error) or "no answer"
            raise ConnectionError(f"the origin at {self.name} cannot be reached: {cause}") from None
        if reply.status_code in (403, 404, 410):
            return None
        if not reply.is_success:
            raise ConnectionError(f"the origin at {self.name} answers {reply.status_code} for {path}")
        return reply.content


def _in_variant(path: str, symbol: int) -> str:
    folder, name = posixpath.split(path)
    return posixpath.join(folder, LETTERS[symbol], name)
