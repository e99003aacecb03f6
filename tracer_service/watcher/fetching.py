"""Fetching from a pirate's server, which may be hostile.

Every request, also after a redirect, must go to a public address or to the host that the operator named. The name is
resolved once and the connection is made to the address that was checked, which prevents DNS rebinding.
"""

import ipaddress
import os
import re
import socket
import ssl
import time
from collections.abc import Callable, Iterator, Mapping
from contextlib import closing, contextmanager
from pathlib import Path
from urllib.parse import unquote, urlsplit

import httpx

from tracer_service.system import http, quoting
from tracer_service.watcher.failures import SourceError, WatcherError

WAIT_SECONDS, DOWNLOAD_SECONDS, MOST_REDIRECTS = 10.0, 30.0, 5
# Many servers refuse a client that does not look like a browser.
_BROWSER = "Mozilla/5.0 (X11; Linux x86_64) AppleWebKit/537.36 (KHTML, like Gecko) Chrome/140.0.0.0 Safari/537.36"
_CREDENTIALS = ("authorization", "cookie")
_MOST_HOSTS = 16
# Any host but the operator's goes by this name in messages, because a server can put a password into a host's name.
_OTHER_HOST = "a host that it leads to"
_CONNECTION_FAILURES: dict[type[Exception], str] = {
    httpx.RemoteProtocolError: "the server broke off, or its reply is not valid HTTP",
    httpx.DecodingError: "the reply's compression is damaged",
    httpx.ProxyError: "the proxy refused it",
}
# These carry an IPv4 address in their last 32 bits: IPv4-mapped, IPv4-compatible and NAT64.
_CARRY_IPV4 = [ipaddress.IPv6Network(each) for each in ("::ffff:0:0/96", "::/96", "64:ff9b::/96")]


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
        with _as_source_errors():
            self._host = None if self._folder else httpx.URL(address).host
        self._request, guard = " ".join([address, *headers.values()]), _Guard(self._host, credentials, public_only)
        self._http = httpx.Client(headers=given, transport=guard, timeout=WAIT_SECONDS)

    def quoted(self, text: str) -> str:
        """Return what may be shown of a text that came from the server."""
        return quoting.quoted(text, self._request)

    @contextmanager
    def stream(self, url: str, span: tuple[int, int] | None = None) -> Iterator[httpx.Response]:
        """Follow any redirects, and yield the response with its body unread."""
        headers = {"Range": f"bytes={span[0]}-{sum(span) - 1}"} if span else {}
        for _ in range(MOST_REDIRECTS + 1):
            if not url.lower().startswith(("http://", "https://")):
                raise SourceError("refused to follow an address of another kind; only HTTP is allowed")
            # Follow redirects here, because httpx would read the whole body of each one, which a hostile server could
            # make endless.
            with _as_source_errors():
                reply = self._http.send(self._http.build_request("GET", url, headers=headers), stream=True)
            with closing(reply):
                if reply.next_request:
                    url = str(reply.next_request.url)
                    continue
                _check(reply, self._host if reply.url.host == self._host else _OTHER_HOST)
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
        with _as_source_errors():
            if not self._folder or not path.resolve().is_relative_to(self._folder):
                raise SourceError("refused to read a file outside the playlist's folder")
            try:
                with path.open("rb") as file:
                    file.seek(span[0] if span else 0)
                    content = file.read(min(max(span[1], 0), most_bytes + 1) if span else most_bytes + 1)
            except OSError as error:
                raise SourceError(f"a file cannot be read: {error.strerror}") from None
        return b"".join(self.limited(iter([content]), most_bytes, DOWNLOAD_SECONDS))


def body_of(reply: httpx.Response) -> Iterator[bytes]:
    with _as_source_errors():
        yield from reply.iter_bytes()


@contextmanager
def _as_source_errors() -> Iterator[None]:
    """Libraries' messages are left out, because they quote the address and the reply."""
    try:
        yield
    except (SourceError, WatcherError):
        raise
    except httpx.TimeoutException:
        raise SourceError(f"the server sent nothing for {WAIT_SECONDS:.0f} s") from None
    except http.FAILURES as error:
        raise SourceError(f"the connection failed: {_cause(error)}") from None
    except (httpx.InvalidURL, ValueError, OverflowError):
        raise SourceError("an address is malformed") from None


def _cause(error: Exception) -> str:
    cause: BaseException | None = error
    while cause:
        if isinstance(cause, ssl.SSLCertVerificationError):
            return f"its certificate is not valid: {cause.verify_message.partition(',')[0]}"
        if isinstance(cause, ssl.SSLError):
            return f"TLS failed with {getattr(cause, 'reason', None) or 'no reason'}"
        if isinstance(cause, socket.gaierror):
            return "the host's name cannot be resolved"
        if isinstance(cause, OSError) and cause.errno:
            return os.strerror(cause.errno)
        cause = cause.__cause__ or cause.__context__
    return _CONNECTION_FAILURES.get(type(error), type(error).__name__)


def _check(reply: httpx.Response, host: str | None) -> None:
    if not reply.is_success:
        hint = "; it may want a Referer, a User-Agent or a Cookie, which you can give as a header"
        refused = reply.status_code in (401, 403)
        phrase = httpx.codes.get_reason_phrase(reply.status_code)
        raise SourceError(f"{host} answers {reply.status_code} {phrase}{hint if refused else ''}")
    # Allow only one layer of gzip. It expands a thousandfold at most, but several layers multiply.
    if re.search("br|zstd|,", reply.headers.get("Content-Encoding", ""), re.IGNORECASE):
        raise SourceError("the reply is compressed in a way that was not asked for")


class _Guard(httpx.BaseTransport):
    def __init__(self, named_host: str | None, credentials: dict[str, str], public_only: bool) -> None:
        self._named_host, self._credentials, self._public_only = named_host, credentials, public_only
        # Keep a connection pool for each host name, because names that share an IP address need different certificates.
        self._pools: dict[tuple[str, str], httpx.HTTPTransport] = {}

    def handle_request(self, request: httpx.Request) -> httpx.Response:
        url, headers = request.url, request.headers.copy()
        try:
            proxy = http.proxy_for(url)
        except http.BadProxy as error:
            raise WatcherError(f"the watcher's {error.variable} must be an http, https or socks5 address") from None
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
            self._pools[url.scheme, url.host] = http.transport(proxy)
        pinned = httpx.Request(request.method, target, headers=headers, extensions=extensions)
        return self._pools[url.scheme, url.host].handle_request(pinned)


def public_address(host: str, is_named: bool) -> str:
    name = f"{host!r:.80}" if is_named else _OTHER_HOST
    try:
        addresses = [str(found[4][0]) for found in socket.getaddrinfo(host, None, type=socket.SOCK_STREAM)]
    except (OSError, UnicodeError):
        raise SourceError(f"the name of {name} cannot be resolved") from None
    if not all(map(is_public, addresses)):
        if is_named:
            raise SourceError(f"{name} is on a private network, which needs `tracer watcher --allow-private`")
        raise SourceError("refused to go to a host that is neither public nor the host that you named")
    return min(addresses, key=lambda address: ":" in address)
