"""Reading a packager's output from its web server.

A thread polls the manifests, so that a server that hangs does not hold up the other variant. Media files are fetched
only while that thread is getting replies.
"""

import posixpath
import re
import threading
import time
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from urllib.parse import quote, urlsplit

import httpx

from tracer_service.errors import UserError
from tracer_service.media.manifests import hls
from tracer_service.media.manifests.listing import Address
from tracer_service.origin.core.paths import resolved
from tracer_service.origin.packager import Document
from tracer_service.system import http

MOST_MANIFEST_BYTES, MOST_FILE_BYTES = 32 << 20, 256 << 20
_POLL_SECONDS = 0.2
_KEY_BYTES = 16


class _Refused(Exception):
    """The server answered, but not with the file."""


class Server:
    def __init__(self, address: str, published_as: str | None, wait_seconds: float) -> None:
        """`address` is the manifest's URL, and all files must be in its folder or below. `published_as` renames it."""
        try:
            self._manifest = httpx.URL(address)
        except (httpx.InvalidURL, UnicodeError):
            self._manifest = httpx.URL()
        folder, name = posixpath.split(self._manifest.path)
        if self._manifest.scheme not in ("http", "https") or not name.endswith((".m3u8", ".mpd")):
            raise UserError("a packager's address must start with http:// or https://, and name a .m3u8 or .mpd file")
        self.path, self._wait_seconds = published_as or name, wait_seconds
        self._folder = folder.rstrip("/")
        self.name = f"{self._manifest.scheme}://{self._manifest.netloc.decode()}{quote(self._folder)}"
        self._http = http.client(
            self._manifest,
            auth=(self._manifest.username, self._manifest.password) if self._manifest.userinfo else None,
            timeout=wait_seconds,
            follow_redirects=True,
        )
        self._documents: dict[str, Document | str] = {}
        self._tags: dict[str, str] = {}
        self._answers = True

    @contextmanager
    def polled(self, is_final: bool) -> Iterator[None]:
        stop = threading.Event()

        def keep_polling() -> None:
            self._poll()
            while not is_final and not stop.wait(_POLL_SECONDS):
                self._poll()

        thread = threading.Thread(target=keep_polling, daemon=True)
        thread.start()
        try:
            if is_final:
                thread.join()
            yield
        finally:
            stop.set()
            thread.join(self._wait_seconds)
            self._http.close()

    def documents(self, now: float) -> Mapping[str, Document | str]:
        return self._documents

    def fetch(self, manifest: str, address: Address, most: int | None = None) -> bytes | None:
        url, (first, length) = self._url(manifest, address.uri), address.span or (0, None)
        wanted = min(filter(None, (length, most)), default=None)
        headers = {"Range": f"bytes={first}-{first + wanted - 1}"} if wanted else {}
        content = self._file(url, headers, first, wanted)
        return None if content and length and len(content) < (wanted or 0) else content

    def key(self, manifest: str, uri: str) -> bytes | None:
        """Fetch a key from the packager's own folder.

        A key server is never contacted: its key must be copied beside the playlist.
        """
        for place in dict.fromkeys((self._made_relative(manifest, uri), posixpath.basename(urlsplit(uri).path))):
            with suppress(ValueError):
                content = self._file(self._url(manifest, place), {}, 0, _KEY_BYTES + 1)
                if content and len(content) == _KEY_BYTES:
                    return content
        return None

    def lister(self, manifest: str) -> None:
        """Return None, because a web server cannot list its files.

        The current time then decides which segments exist.
        """

    def _url(self, manifest: str, uri: str) -> httpx.URL:
        url, query = f"{self.name}/{quote(resolved(manifest, uri), safe='/=(),~+$')}", urlsplit(uri).query
        try:
            return httpx.URL(f"{url}?{query}" if query else url)
        except httpx.InvalidURL:
            raise UserError(f"{manifest} names {uri!r:.100}, which is not an address") from None

    def _file(self, url: httpx.URL, headers: dict[str, str], first: int, wanted: int | None) -> bytes | None:
        try:
            return self._get(url, headers, MOST_FILE_BYTES, first, wanted)[1] or None if self._answers else None
        except _Refused:
            return None
        except http.FAILURES as error:
            # Stop fetching only after a timeout, which is slow. Other failures are quick, and may just mean an
            # unfinished file.
            self._answers = not isinstance(error, httpx.TimeoutException)
            return None

    def _get(
        self, url: httpx.URL, headers: dict[str, str], limit: int, first: int = 0, wanted: int | None = None
    ) -> tuple[httpx.Response, bytes]:
        content, deadline = bytearray(), time.monotonic() + 3 * self._wait_seconds
        with self._http.stream("GET", url, headers={"Cache-Control": "no-cache", **headers}) as reply:
            if not reply.is_success and reply.status_code != 304:
                raise _Refused(f"the server answers {reply.status_code}")
            # A server may ignore the range, and send the whole file.
            first = 0 if reply.status_code == 206 else first
            for chunk in reply.iter_bytes():
                content += chunk
                if wanted and reply.status_code != 206 and len(content) > first + wanted:
                    break
                if len(content) > limit:
                    raise _Refused(f"it is larger than {limit >> 20} MiB")
                if time.monotonic() > deadline:
                    raise httpx.ReadTimeout("the reply is too slow")
        return reply, bytes(content[first : wanted and first + wanted])

    def _poll(self) -> None:
        found = {self.path: self._document(self.path, self._manifest.copy_with(username=None, password=None))}
        top = found[self.path]
        if isinstance(top, Document) and b"#EXT-X-STREAM-INF" in top.content:
            with suppress(ValueError):
                master = hls.read(top.content.decode("utf-8-sig", "replace"))
                for uri in master.uris if isinstance(master, hls.Master) else ():
                    # Skip a playlist that is outside the folder. It is reported when the master playlist is written.
                    with suppress(ValueError):
                        path = resolved(self.path, uri)
                        found[path] = self._document(path, self._url(self.path, uri))
        # If the master playlist cannot be read, keep the media playlists from the last poll.
        self._documents = found if len(found) > 1 else self._documents | found

    def _document(self, path: str, url: httpx.URL) -> Document | str:
        known = self._documents.get(path)
        # Send the ETag only after a second. An ETag based on whole seconds would hide a further change within that
        # second.
        is_settled = isinstance(known, Document) and time.time() - known.written > 1 and path in self._tags
        try:
            reply, content = self._get(
                url, {"If-None-Match": self._tags[path]} if is_settled else {}, MOST_MANIFEST_BYTES
            )
        except _Refused as error:
            return str(error)
        except http.FAILURES as error:
            self._answers = False
            return f"the server cannot be reached: {str(error) or 'no answer'}"
        self._answers = True
        if reply.status_code == 304:
            return known or "the server answers 304"
        self._tags |= {path: reply.headers["ETag"]} if "ETag" in reply.headers else {}
        if path.endswith(".m3u8"):
            content = self._with_relative_addresses(path, content)
        return known if isinstance(known, Document) and known.content == content else Document(content, time.time())

    def _with_relative_addresses(self, path: str, content: bytes) -> bytes:
        """Make absolute URLs of the packager's own files relative.

        Key URLs are unchanged, because viewers may need them.
        """
        folder = rf"(?:{re.escape(self.name)}|{re.escape(quote(self._folder))})/(?!/)"
        own = rf'(?m)^(|#EXT-X-(?:MAP|MEDIA|PART):(?:[^\n]*,)?URI="){folder}'
        return re.sub(own.encode(), rb"\1" + b"../" * path.count("/"), content)

    def _made_relative(self, manifest: str, uri: str) -> str:
        return self._with_relative_addresses(manifest, uri.encode()).decode()
