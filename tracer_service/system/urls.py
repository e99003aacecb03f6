"""Parsing and formatting addresses, and finding a port for a bundled server.

Credentials are removed before the standard URL parser runs, because it stops at the first "#" or "/" in a password, and
its errors quote any text between brackets.
"""

import re
import socket
from contextlib import suppress
from dataclasses import dataclass, field
from urllib.parse import SplitResult, unquote, urlsplit

from tracer_service.errors import UserError

LOOPBACK = "127.0.0.1"
DEFAULT_LISTEN = f"{LOOPBACK}:8080"
DEFAULT_URL = f"http://{DEFAULT_LISTEN}"


@dataclass(frozen=True)
class Url:
    # Without the credentials, so safe to show.
    parts: SplitResult
    username: str | None = None
    password: str | None = field(default=None, repr=False)


def split(url: str, what: str) -> Url:
    """Split a URL. Everything up to the last "@" is credentials, percent-encoded or not. Errors start with `what`."""
    scheme, _, rest = url.partition("://")
    credentials, _, place = rest.rpartition("@")
    if re.search(r"\?\w+=", credentials):
        raise UserError(f'{what} takes no options after "?"; if that is part of the password, write it as %3F')
    username, _, password = credentials.partition(":")
    try:
        return Url(urlsplit(f"{scheme}://{place}"), unquote(username) or None, unquote(password) or None)
    except ValueError:
        raise UserError(f"{what} has a malformed host") from None


def local_host(listening_on: str) -> str:
    """The host to connect to, to reach a local server that listens on `listening_on`, which may be a wildcard."""
    return {"0.0.0.0": "127.0.0.1", "::": "::1"}.get(listening_on, listening_on)


def bracketed(host: str) -> str:
    """The host as it is written before a port: an IPv6 address goes in square brackets."""
    return f"[{host}]" if ":" in host else host


def split_listen(address: str) -> tuple[str, int]:
    host, _, port = address.rpartition(":")
    if not port.isdecimal() or int(port) > 65535:
        raise UserError("must be HOST:PORT, such as 127.0.0.1:8080")
    return host.strip("[]") or "127.0.0.1", int(port)


def free_port(host: str = LOOPBACK, preferred: int = 0) -> int:
    with socket.create_server((host, preferred), family=socket.AF_INET6 if ":" in host else socket.AF_INET) as probe:
        port: int = probe.getsockname()[1]
    return port


def is_listening(host: str, port: int) -> bool:
    with suppress(OSError), socket.create_connection((host, port), 1):
        return True
    return False
