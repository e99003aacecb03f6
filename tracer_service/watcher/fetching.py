"""Fetching from a pirate's server, which may be hostile.

Every request, also after a redirect, must go to a public address or to the host that the operator named. The name is
resolved once and the connection is made to the address that was checked, which prevents DNS rebinding.
"""

import base64
import ipaddress
import os
import re
import socket
import ssl
import time
from collections.abc import Callable, Generator, Iterator, Mapping
from contextlib import closing, contextmanager
from email.utils import mktime_tz, parsedate_tz
from pathlib import Path
from typing import IO
from urllib.parse import unquote, unquote_to_bytes, urlsplit

import httpx

from tracer_service.media.manifests import values
from tracer_service.system import http, quoting
from tracer_service.watcher.connections import Transport
from tracer_service.watcher.failures import SourceError, WatcherError

WAIT_SECONDS, DOWNLOAD_SECONDS, MOST_REDIRECTS = 10.0, 30.0, 20
LONGEST_RETRY_AFTER_SECONDS = 120.0
# Many servers refuse a client that does not look like a browser.
_BROWSER = "Mozilla/5.0 (X11; Linux x86_64) AppleWebKit/537.36 (KHTML, like Gecko) Chrome/140.0.0.0 Safari/537.36"
_BROWSER_HEADERS = {
    "Connection": "keep-alive",
    "User-Agent": _BROWSER,
    "Accept": "*/*",
    "Accept-Encoding": "gzip, deflate",
    "Accept-Language": "en-US,en;q=0.9",
}
_CREDENTIALS = ("Authorization", "Cookie")
# A reply's date is in whole seconds, and takes time to arrive.
_CLOCK_TOLERANCE_SECONDS = 5
_INSECURE = "to read it anyway, give --insecure to `tracer watch` or `tracer sources add`, or tick the console's box"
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


class BrokeOff(SourceError):
    """A connection failed, or went silent."""


class CutShort(SourceError):
    """A download broke off after `content`."""

    def __init__(self, message: str, url: str, content: bytes) -> None:
        super().__init__(message)
        self.url, self.content = url, content


class Fetcher:
    def __init__(
        self,
        address: str,
        headers: Mapping[str, str],
        alive: Callable[[], None],
        public_only: bool = False,
        insecure: bool = False,
        sleep: Callable[[float], None] = time.sleep,
    ) -> None:
        """`address` is the one that the operator gave. `alive` is called while a download makes progress."""
        named, self._alive, self._sleep = urlsplit(address), alive, sleep
        # For each host that sent a Retry-After, when it may be asked again.
        self._not_before: dict[bytes, float] = {}
        self._clock_offset = 0.0
        # A playlist that the operator saved to disk may refer to files beside it. One from a server may not refer to
        # local files.
        self._folder = Path(unquote(named.path)).parent.resolve() if named.scheme == "file" else None
        given = httpx.Headers({name.encode(): value.encode() for name, value in headers.items()})
        credentials = {name: given.pop(name) for name in _CREDENTIALS if name in given}
        self._given = given
        with as_source_errors():
            self._host = None if self._folder else httpx.URL(address).host
        self._request = " ".join([address, *headers.values()])
        guard = _Guard(self._host, credentials, public_only, insecure)
        self._http = httpx.Client(transport=guard, timeout=WAIT_SECONDS)
        self.refer_to(None)

    def refer_to(self, page: str | None) -> None:
        """Send this page as the Referer from now on. With None, send the operator's own, if there is one."""
        headers, given = httpx.Headers(_BROWSER_HEADERS), self._given.copy()
        if page:
            with as_source_errors():
                given["Referer"] = str(httpx.URL(page).copy_with(userinfo=b"", fragment=None))
            given.pop("Origin", None)
        # A player in a web page also names the page's site.
        if site := re.match(r"https?://[\w.:-]+(?=/|$)", given.get("Referer", ""), re.ASCII):
            headers["Origin"] = site[0]
        headers.update(given)
        self._http.headers = headers

    def server_time(self) -> float:
        """Return the time in seconds since the epoch, by the clock of the server that answered last."""
        return time.time() + self._clock_offset

    def not_video(self, content: bytes) -> SourceError:
        """Return an error that quotes the reply's text, because servers often send an error page with status 200."""
        text = re.sub(rb"(?is)<(script|style).*?(</\1>|$)|<[^<>]*>", b" ", content[:4096]).decode(errors="replace")
        words = " ".join(text.split())
        if "\ufffd" in words[:100] or "\0" in words[:100]:
            return SourceError("the server sent something that is not video, or that is encrypted in an unknown way")
        shown = quoting.quoted(words, self._request)
        return SourceError(f"the server sent text instead of video: {shown!r}" if shown else "the reply is empty")

    @contextmanager
    def stream(self, url: str, span: tuple[int, int] | None = None) -> Iterator[httpx.Response]:
        """Follow any redirects, and yield the response with its body unread."""
        headers = {"Range": f"bytes={span[0]}-{sum(span) - 1}"} if span else {}
        for _ in range(MOST_REDIRECTS + 1):
            if not url.lower().startswith(("http://", "https://")):
                raise SourceError("refused to follow an address of another kind; only HTTP is allowed")
            # Follow redirects here, because httpx would read the whole body of each one, which a hostile server could
            # make endless.
            with as_source_errors():
                request = self._http.build_request("GET", url, headers=headers)
                if (seconds := self._not_before.pop(request.url.netloc, 0) - time.monotonic()) > 0:
                    self._sleep(seconds)
                self._alive()
                reply = self._http.send(request, stream=True)
            with closing(reply):
                self._note_times(reply)
                if reply.next_request:
                    url = str(reply.next_request.url)
                    continue
                _check(reply, self._host if reply.url.host == self._host else _OTHER_HOST)
                yield reply
                return
        raise SourceError(f"the server redirects more than {MOST_REDIRECTS} times")

    def get(self, url: str, most_bytes: int, span: tuple[int, int] | None = None) -> tuple[str, bytes]:
        """Return the URL after redirects, and the content. `span` is the first byte and the length of a byte range."""
        if url[:5].lower() == "data:":
            return url, _data_in(url)
        if self._folder and url.startswith("file:"):
            with self._local_file(url) as file:
                file.seek(span[0] if span else 0)
                content = file.read(min(span[1], most_bytes + 1) if span else most_bytes + 1)
            return url, b"".join(self.limited(iter([content]), most_bytes, DOWNLOAD_SECONDS))
        parts: list[bytes] = []
        with self.stream(url, span) as reply:
            kept = slice(span[0], sum(span)) if span and reply.status_code != 206 else slice(None)
            try:
                parts.extend(self.limited(body_of(reply), most_bytes, DOWNLOAD_SECONDS))
            except BrokeOff as error:
                if content := b"".join(parts)[kept]:
                    raise CutShort(str(error), str(reply.url), content) from None
                raise
        return str(reply.url), b"".join(parts)[kept]

    def chunks(self, url: str) -> Generator[bytes, None, None]:
        """Yield a file of any size, as it arrives."""
        if self._folder and url.startswith("file:"):
            with self._local_file(url) as file:
                yield from iter(lambda: file.read(1 << 16), b"")
        else:
            with self.stream(url) as reply:
                yield from body_of(reply)

    def limited(self, chunks: Iterator[bytes], most_bytes: int, most_seconds: float) -> Iterator[bytes]:
        deadline, size = time.monotonic() + most_seconds, 0
        for chunk in chunks:
            if (size := size + len(chunk)) > most_bytes:
                raise SourceError(f"a file is larger than the limit of {most_bytes >> 20:,} MiB")
            if time.monotonic() > deadline:
                raise SourceError(f"a file takes longer than the limit of {most_seconds:.0f} s to download")
            self._alive()
            yield chunk

    def _note_times(self, reply: httpx.Response) -> None:
        if (date := _time_in(reply.headers.get("Date", ""))) is not None:
            offset = date + (values.integer(reply.headers.get("Age")) or 0) - time.time()
            self._clock_offset = offset if abs(offset) > _CLOCK_TOLERANCE_SECONDS else 0.0
        if reply.is_error and (text := reply.headers.get("Retry-After")):
            until = _time_in(text)
            seconds = float(values.number(text) or 0) if until is None else until - self.server_time()
            self._not_before = dict(list(self._not_before.items())[-_MOST_HOSTS:])
            self._not_before[reply.url.netloc] = time.monotonic() + min(seconds, LONGEST_RETRY_AFTER_SECONDS)

    @contextmanager
    def _local_file(self, url: str) -> Iterator[IO[bytes]]:
        with as_source_errors():
            path = Path(unquote(urlsplit(url).path))
            if not self._folder or not path.resolve().is_relative_to(self._folder):
                raise SourceError("refused to read a file outside the playlist's folder")
            try:
                with path.open("rb") as file:
                    yield file
            except OSError as error:
                raise SourceError(f"a file cannot be read: {error.strerror}") from None


def body_of(reply: httpx.Response) -> Iterator[bytes]:
    with as_source_errors():
        yield from reply.iter_bytes()


def _data_in(url: str) -> bytes:
    kind, _, text = url.partition(",")
    content = unquote_to_bytes(text)
    if not kind.lower().endswith("base64"):
        return content
    with as_source_errors():
        return base64.urlsafe_b64decode(content + b"==")


def _time_in(text: str) -> float | None:
    try:
        return float(mktime_tz(parts)) if (parts := parsedate_tz(text)) else None
    except (ValueError, OverflowError):
        return None


@contextmanager
def as_source_errors() -> Iterator[None]:
    """Libraries' messages are left out, because they quote the address and the reply."""
    try:
        yield
    except (SourceError, WatcherError):
        raise
    except httpx.TimeoutException:
        raise BrokeOff(f"the server sent nothing for {WAIT_SECONDS:.0f} s") from None
    except http.FAILURES as error:
        raise BrokeOff(f"the connection failed: {cause_of(error)}") from None
    except (httpx.InvalidURL, ValueError, OverflowError):
        raise SourceError("an address is malformed") from None


def cause_of(error: Exception) -> str:
    cause: BaseException | None = error
    while cause:
        if isinstance(cause, ssl.SSLCertVerificationError):
            return f"its certificate is not valid: {cause.verify_message.partition(',')[0]}; {_INSECURE}"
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
    def __init__(self, named_host: str | None, credentials: dict[str, str], public_only: bool, insecure: bool) -> None:
        self._insecure = insecure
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
            from_server = headers.get("Cookie", "")
            headers.update(self._credentials)
            if from_server and "Cookie" in self._credentials:
                headers["Cookie"] = _merged_cookies(self._credentials["Cookie"], from_server)
        if self._public_only or not is_named:
            address = public_address(url.raw_host.decode(), is_named)
            # A proxy resolves the name again for itself, so its own rules must keep it out of private networks.
            if not proxy:
                target, extensions["sni_hostname"] = url.copy_with(host=address), url.raw_host.decode()
        if (url.scheme, url.host) not in self._pools:
            if len(self._pools) == _MOST_HOSTS:
                self._pools.pop(next(iter(self._pools))).close()
            self._pools[url.scheme, url.host] = Transport(proxy, self._insecure)
        pinned = httpx.Request(request.method, target, headers=headers, extensions=extensions)
        return self._pools[url.scheme, url.host].handle_request(pinned)


def _merged_cookies(given: str, from_server: str) -> str:
    """As in a browser, a cookie that the server has set replaces an older one of the same name."""
    cookies = [each.strip() for each in f"{given};{from_server}".split(";") if each.strip()]
    return "; ".join({each.partition("=")[0]: each for each in cookies}.values())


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
