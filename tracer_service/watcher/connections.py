"""HTTP connections that accept the malformed replies that players accept.

httpx refuses a whole reply for one bad line in its head, so each head is rewritten before httpx sees it.
"""

import re
import ssl
from typing import Any

import httpcore
import httpx

from tracer_service.system import http

_MOST_HEAD_BYTES = 64 << 10
# Longer than the time between two reloads of a playlist.
_KEEP_ALIVE_SECONDS = 60.0
_END_OF_HEAD = re.compile(rb"\n\r?\n")
_STATUS = re.compile(rb"(?:HTTP/?([0-9.]*)|ICY)[ \t]+([0-9]{3})", re.IGNORECASE)
_HEADER = re.compile(rb"([-!#$%&'*+.^_`|~0-9A-Za-z]+)[ \t]*:(.*)")


class Transport(httpx.HTTPTransport):
    def __init__(self, proxy: httpx.Proxy | None, insecure: bool) -> None:
        # HTTPTransport has no argument for the network backend, so this replaces the pool that it would make.
        self._pool = httpcore.ConnectionPool(
            ssl_context=http.any_certificate() if insecure else http.certificates(),
            proxy=httpcore.Proxy(str(proxy.url), proxy.raw_auth) if proxy else None,
            keepalive_expiry=_KEEP_ALIVE_SECONDS,
            network_backend=_Backend(),
        )


def mended(head: bytes) -> bytes:
    """Return a reply's status line and headers in valid form, without those that have no meaning."""
    first, *lines = re.split(rb"\r?\n", head)
    if not (status := _STATUS.match(first)):
        raise httpcore.RemoteProtocolError
    kept, lengths, is_chunked = [], set(), False
    for found in filter(None, map(_HEADER.fullmatch, lines)):
        name, value = found[1], re.sub(rb"[\x00-\x1f\x7f]", b" ", found[2]).strip()
        if name.lower() == b"content-length":
            lengths |= {each.strip() for each in value.split(b",")}
        elif name.lower() == b"transfer-encoding":
            is_chunked |= b"chunked" in value.lower()
        else:
            kept.append(name + b": " + value)
    if is_chunked:
        kept.append(b"Transfer-Encoding: chunked")
    elif len(lengths) == 1 and (length := re.fullmatch(rb"\+?([0-9]{1,18})", lengths.pop())):
        kept.append(b"Content-Length: " + length[1])
    version = b"1.1" if status[1] == b"1.1" else b"1.0"
    return b"\r\n".join([b"HTTP/%s %s " % (version, status[2]), *kept, b"", b""])


class _Backend(httpcore.SyncBackend):
    def connect_tcp(self, *arguments: Any, **options: Any) -> httpcore.NetworkStream:
        return _Connection(super().connect_tcp(*arguments, **options))


class _Connection(httpcore.NetworkStream):
    def __init__(self, inner: httpcore.NetworkStream) -> None:
        self._inner, self._expects_head, self._received = inner, False, b""

    def write(self, buffer: bytes, timeout: float | None = None) -> None:
        # Anything else is a proxy's handshake.
        self._expects_head |= buffer.startswith(b"GET ")
        self._inner.write(buffer, timeout)

    def read(self, max_bytes: int, timeout: float | None = None) -> bytes:
        if not self._expects_head:
            return self._inner.read(max_bytes, timeout)
        while not (end := _END_OF_HEAD.search(self._received.lstrip())):
            if len(self._received) > _MOST_HEAD_BYTES or not (more := self._inner.read(max_bytes, timeout)):
                raise httpcore.RemoteProtocolError
            self._received += more
        received = self._received.lstrip()
        head, rest = mended(received[: end.start()].rstrip(b"\r")), received[end.end() :]
        # After a status of 1xx comes another head.
        self._expects_head = head.startswith(b"1", len(b"HTTP/1.1 "))
        self._received = rest if self._expects_head else b""
        return head if self._expects_head else head + rest

    def start_tls(
        self, ssl_context: ssl.SSLContext, server_hostname: str | None = None, timeout: float | None = None
    ) -> httpcore.NetworkStream:
        return _Connection(self._inner.start_tls(ssl_context, server_hostname, timeout))

    def get_extra_info(self, info: str) -> Any:
        return self._inner.get_extra_info(info)

    def close(self) -> None:
        self._inner.close()
