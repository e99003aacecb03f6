"""Fetching a stream as one account."""

import hashlib
import re
from collections.abc import AsyncIterator
from dataclasses import dataclass
from urllib.parse import urljoin, urlsplit

import httpx

from tracer_service.errors import UserError
from tracer_service.media.manifests import dash, hls
from tracer_service.media.manifests.listing import Address, Listing, ManifestError
from tracer_service.protocol.tokens import PLACEHOLDER, without_tokens
from tracer_service.system import http

# What `tracer edge --cdn` writes; deploy/edge/cdn_addresses.js describes it.
CDN_ADDRESS = re.compile(r"/_cdn/1/[0-9a-f]{32}/\d+\.(?P<segment>\d+)?")
_MAX_MANIFEST = 32 << 20
_MEANINGS = {
    401: "the token is refused, or does not cover it",
    403: "the account is disconnected",
    400: "it has no WMPaceInfo",
}


class Refused(UserError):
    def __init__(self, cause: str, status: int | None = None) -> None:
        super().__init__(cause)
        self.status = status


@dataclass(frozen=True)
class Fetched:
    digest: str
    size: int
    from_cache: bool


def with_placeholder(url: str, event: str, header: str | None) -> str:
    """Return the URL with PLACEHOLDER for the token.

    If the URL has no token and no header is given, the placeholder goes before the event's name, where the bundled edge
    expects it.
    """
    try:
        parts = urlsplit(url)
        _ = parts.port, httpx.URL(url).raw_host.decode().encode("idna")
    except (ValueError, httpx.InvalidURL):
        raise UserError("the manifest's address has a malformed host, port or path") from None
    if parts.scheme not in ("http", "https") or not parts.hostname:
        raise UserError("give the manifest's address, starting with http:// or https://")
    url = without_tokens(url)
    if header or PLACEHOLDER in url:
        return url
    at = max(parts.path.find(f"/{event}/"), 0)
    return parts._replace(path=f"{parts.path[:at]}/{PLACEHOLDER}{parts.path[at:]}").geturl()


class Viewer:
    """Fetches as one account.

    URLs contain PLACEHOLDER until they are sent, so that both accounts can share them and no error message shows a
    token.
    """

    def __init__(self, http: httpx.AsyncClient, token: str, header: str | None) -> None:
        self._http, self.token, self._header = http, token, header
        self._was_cached = False

    async def video(self, url: str) -> dict[tuple[str, str], Listing]:
        """Return each video rendition, keyed by its manifest's URL and its name in that manifest."""
        content = b"".join([chunk async for chunk in self._stream(url, None, _MAX_MANIFEST)])
        try:
            if content.lstrip(b"\xef\xbb\xbf \r\n").startswith(b"<"):
                return {(url, each.name): each for each in dash.read(dash.parse(content)) if each.video}
            playlist = hls.read(content.decode("utf-8-sig", "replace"))
        except ManifestError as error:
            raise UserError(f"{url}: {error}") from None
        if not isinstance(playlist, hls.Master):
            return {(url, ""): playlist} if playlist else {}
        children = [joined(url, uri) for uri in playlist.video_uris]
        return {key: each for child in children if child != url for key, each in (await self.video(child)).items()}

    async def segment(self, manifest: str, address: Address, query: str = "") -> Fetched:
        url, digest, size = joined(manifest, address.uri), hashlib.sha256(), 0
        async for chunk in self._stream(url + (query and ("&" if "?" in url else "?") + query), address.span):
            digest.update(chunk)
            size += len(chunk)
        return Fetched(digest.hexdigest(), size, self._was_cached)

    async def _stream(self, url: str, span: tuple[int, int] | None, limit: int = 1 << 30) -> AsyncIterator[bytes]:
        headers = {"Range": f"bytes={span[0]}-{sum(span) - 1}"} if span else {}
        if self._header and not CDN_ADDRESS.search(url):
            headers[self._header] = f"Bearer {self.token}" if self._header.lower() == "authorization" else self.token
        try:
            async with self._http.stream("GET", url.replace(PLACEHOLDER, self.token), headers=headers) as reply:
                if (status := reply.status_code) != (206 if span else 200):
                    meaning = f", as when {_MEANINGS[status]}" if status in _MEANINGS else ""
                    raise Refused(f"{url} is answered with {status}{meaning}", status)
                self._was_cached = any(
                    "cache" in name and "HIT" in value.upper() for name, value in reply.headers.items()
                )
                async for chunk in reply.aiter_bytes():
                    if reply.num_bytes_downloaded > limit:
                        raise Refused(f"{url} is longer than {limit:,} bytes")
                    yield chunk
        except (*http.FAILURES, httpx.InvalidURL, UnicodeError) as error:
            raise Refused(
                f"cannot fetch {url}: {str(error).replace(self.token, PLACEHOLDER) or type(error).__name__}"
            ) from None


def joined(base: str, uri: str) -> str:
    """Resolve `uri` against `base`.

    A token in the query is carried over, as a player's request hook would do, except to a CDN address, which needs
    none.
    """
    try:
        url = urljoin(base, uri)
    except ValueError:
        raise UserError(f"{base} names a file with a malformed host") from None
    if CDN_ADDRESS.search(uri):
        return url
    url, query = without_tokens(url), urlsplit(base).query
    return url + ("&" if "?" in url else "?") + query if PLACEHOLDER in query and PLACEHOLDER not in url else url
