"""Fetching from a pirate's server, which may be hostile.

Every request, also after a redirect, must go to a public address or to the host that the operator named. The name is
resolved once and the connection is made to the address that was checked, which prevents DNS rebinding.
"""

import ipaddress
import re
import socket
import time
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from functools import cache
from pathlib import Path
from urllib.parse import unquote, urlsplit

import httpx

from tracer_service.network import proxies

WAIT_SECONDS, DOWNLOAD_SECONDS, MOST_REDIRECTS = 10.0, 30.0, 5
# Many servers refuse a client that does not look like a browser.
_BROWSER = "Mozilla/5.0 (X11; Linux x86_64) AppleWebKit/537.36 (KHTML, like Gecko) Chrome/140.0.0.0 Safari/537.36"
_CREDENTIALS = ("authorization", "cookie")
_MOST_HOSTS = 16
# These carry an IPv4 address in their last 32 bits: IPv4-mapped, IPv4-compatible and NAT64.
_CARRY_IPV4 = [ipaddress.IPv6Network(each) for each in ("::ffff:0:0/96", "::/96", "64:ff9b::/96")]


class SourceError(Exception):
    """The pirate's stream cannot be read at the moment. The message never contains a URL's path or query."""


def is_public(address: str) -> bool:
    parsed = ipaddress.ip_address(address)
    if isinstance(parsed, ipaddress.IPv6Address):
        if any(parsed in network for network in _CARRY_IPV4):
            parsed = ipaddress.IPv4Address(int(parsed) & 0xFFFFFFFF)
        elif parsed.is_site_local or parsed.is_reserved:
            return False
        else:
            parsed = parsed.sixtofour or parsed
    return parsed.is_global and not parsed.is_multicast


class Fetcher:
    def __init__(
        self, address: str, headers: Mapping[str, str], alive: Callable[[], None], public_only: bool = False
    ) -> None:
        """`address` is the one that the operator gave. `alive` is called while a download makes progress."""
        named, self._alive = urlsplit(address), alive
        # A playlist that the operator saved to disk may refer to files beside it. One from a server may not refer to
        # local files.
        self._folder = Path(unquote(named.path)).parent.resolve() if named.scheme == "file" else None
        given = httpx.Headers({name.encode(): value.encode() for name, value in headers.items()})
        credentials = {name: given.pop(name) for name in _CREDENTIALS if name in given}
        given.setdefault("User-Agent", _BROWSER)
        given.setdefault("Accept-Encoding", "gzip")
        guard = _Guard(None if self._folder else httpx.URL(address).host, credentials, public_only)
        self._http = httpx.Client(headers=given, transport=guard, timeout=WAIT_SECONDS)

    @contextmanager
    def stream(self, url: str, span: tuple[int, int] | None = None) -> Iterator[httpx.Response]:
        """Follow any redirects, and yield the response with its body unread."""
        headers = {"Range": f"bytes={span[0]}-{sum(span) - 1}"} if span else {}
        with _as_source_errors():
            for _ in range(MOST_REDIRECTS + 1):
                if not url.lower().startswith(("http://", "https://")):
                    raise SourceError(
                        f"refused to follow a {url.partition(':')[0]!r:.20} address; only HTTP is allowed"
                    )
                # Follow redirects here, because httpx would read the whole body of each one, which a hostile server
                # could make endless.
                with self._http.stream("GET", url, headers=headers) as reply:
                    if reply.has_redirect_location:
                        url = str(reply.url.join(reply.headers["Location"]))
                        continue
                    _check(reply)
                    yield reply
                    return
        raise SourceError(f"the server redirects more than {MOST_REDIRECTS} times")

    def get(self, url: str, most_bytes: int, span: tuple[int, int] | None = None) -> tuple[str, bytes]:
        """Return the URL after redirects, and the content. `span` is the first byte and the length of a byte range."""
        if self._folder and url.startswith("file:"):
            return url, self._read_file(Path(unquote(urlsplit(url).path)), most_bytes, span)
        with self.stream(url, span) as reply:
            content = b"".join(self.limited(body_of(reply), most_bytes, DOWNLOAD_SECONDS))
        ignored_range = span and reply.status_code != 206
        return str(reply.url), content[span[0] : sum(span)] if span and ignored_range else content

    def limited(self, chunks: Iterator[bytes], most_bytes: int, most_seconds: float) -> Iterator[bytes]:
        deadline, size = time.monotonic() + most_seconds, 0
        for chunk in chunks:
            if (size := size + len(chunk)) > most_bytes:
                raise SourceError(f"a file is larger than the limit of {most_bytes >> 20:,} MiB")
            if time.monotonic() > deadline:
                raise SourceError(f"a file takes longer than the limit of {most_seconds:.0f} s to download")
            self._alive()
            yield chunk

    def _read_file(self, path: Path, most_bytes: int, span: tuple[int, int] | None) -> bytes:
        if not self._folder or not path.resolve().is_relative_to(self._folder):
            raise SourceError("refused to read a file outside the playlist's folder")
        with path.open("rb") as file:
            file.seek(span[0] if span else 0)
            content = file.read(min(span[1], most_bytes + 1) if span else most_bytes + 1)
        return b"".join(self.limited(iter([content]), most_bytes, DOWNLOAD_SECONDS))


def body_of(reply: httpx.Response) -> Iterator[bytes]:
    with _as_source_errors():
        yield from reply.iter_bytes()


@contextmanager
def _as_source_errors() -> Iterator[None]:
    try:
        yield
    except httpx.TimeoutException:
        raise SourceError(f"the server sent nothing for {WAIT_SECONDS:.0f} s") from None
    except (*proxies.FAILURES, httpx.InvalidURL, UnicodeError) as error:
        raise SourceError(f"the connection failed: {error!s:.150}") from None


def _check(reply: httpx.Response) -> None:
    if not reply.is_success:
        hint = "; it may want a Referer, a User-Agent or a Cookie, which you can give as a header"
        refused = reply.status_code in (401, 403)
        phrase = httpx.codes.get_reason_phrase(reply.status_code)
        raise SourceError(f"{reply.url.host} answers {reply.status_code} {phrase}{hint if refused else ''}")
    # Allow only one layer of gzip. It expands a thousandfold at most, but several layers multiply.
    if re.search("br|zstd|,", reply.headers.get("Content-Encoding", ""), re.IGNORECASE):
        raise SourceError("the reply is compressed in a way that was not asked for")


class _Guard(httpx.BaseTransport):
    def __init__(self, named_host: str | None, credentials: dict[str, str], public_only: bool) -> None:
        self._named_host, self._credentials, self._public_only = named_host, credentials, public_only
        # Keep a connection pool for each host name, because names that share an IP address need different certificates.
        self._pools: dict[tuple[str, str], httpx.HTTPTransport] = {}

    def handle_request(self, request: httpx.Request) -> httpx.Response:
        url, headers, proxy = request.url, request.headers.copy(), proxies.proxy_for(request.url)
        target, extensions = url, dict(request.extensions)
        if is_named := url.host == self._named_host:
            headers.update(self._credentials)
        if self._public_only or not is_named:
            address = public_address(url.raw_host.decode(), is_named)
            # A proxy resolves the name again for itself, so its own rules must keep it out of private networks.
            if not proxy:
                target, extensions["sni_hostname"] = url.copy_with(host=address), url.raw_host.decode()
        if (url.scheme, url.host) not in self._pools:
            if len(self._pools) == _MOST_HOSTS:
                self._pools.pop(next(iter(self._pools))).close()
            self._pools[url.scheme, url.host] = httpx.HTTPTransport(proxy=proxy, verify=_certificates())
        pinned = httpx.Request(request.method, target, headers=headers, extensions=extensions)
        return self._pools[url.scheme, url.host].handle_request(pinned)


_certificates = cache(httpx.create_ssl_context)


def public_address(host: str, is_named: bool) -> str:
    try:
        addresses = [str(found[4][0]) for found in socket.getaddrinfo(host, None, type=socket.SOCK_STREAM)]
    except OSError:
        raise SourceError(f"the name {host!r:.80} cannot be resolved") from None
    if not all(map(is_public, addresses)):
        if is_named:
            raise SourceError(f"{host!r:.80} is on a private network, which needs `tracer watcher --allow-private`")
        raise SourceError(f"refused to go to {host!r:.80}, which is neither public nor the host that you named")
    return min(addresses, key=lambda address: ":" in address)
