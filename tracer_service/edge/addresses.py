"""Parsing and resolving addresses for nginx, which reads neither /etc/hosts nor /etc/resolv.conf at run time."""

import ipaddress
import re
import socket
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Self
from urllib.parse import unquote

from tracer_service.errors import UserError
from tracer_service.system import urls


@dataclass(frozen=True)
class Server:
    scheme: str
    # The host and port to connect to.
    place: str
    # `host` is the value of the Host header. `name` is the name that the server's certificate must have.
    host: str
    name: str
    # The path prefix, without a trailing slash.
    path: str

    @classmethod
    def parse(cls, address: str, what: str) -> Self:
        url = urls.split(address if "://" in address else f"http://{address}", what)
        parts, name, path = url.parts, url.parts.hostname or "", unquote(url.parts.path).rstrip("/")
        plain = re.fullmatch(r"[\w.:-]+", name) and re.fullmatch(r"[\w./=,~+@-]*", path)
        if parts.scheme not in ("http", "https") or not plain or parts.query or url.username or url.password:
            raise UserError(f"{what} must be http:// or https://, a host and a plain path, with no password or query")
        try:
            host, port = _resolved_host(name), parts.port or (443 if parts.scheme == "https" else 80)
        except ValueError:
            raise UserError(f"{what} has a malformed host or port") from None
        return cls(parts.scheme, f"{urls.bracketed(host)}:{port}", parts.netloc, name, path)


def cdn_url(address: str) -> str:
    """Validate a CDN's URL and remove any trailing slash.

    Its name is not resolved, because only viewers connect to it.
    """
    plain = r"https?://([a-z0-9][\w.-]*|\[[0-9a-f:]+\])(:\d{1,5})?(/[a-z0-9][\w.~-]{0,62})*/?"
    if not re.fullmatch(plain, address, re.ASCII | re.IGNORECASE):
        raise UserError("--cdn must be http:// or https://, a host and perhaps a plain path, with no password or query")
    return address.rstrip("/")


def name_servers() -> str:
    found = [line[1] for line in _fields_by_line("/etc/resolv.conf") if line[0] == "nameserver" and "%" not in line[1]]
    return " ".join(map(urls.bracketed, found or ["127.0.0.1"]))


def _resolved_host(name: str) -> str:
    with suppress(ValueError):
        return str(ipaddress.ip_address(name))
    listed = [line[0] for line in _fields_by_line("/etc/hosts") if name in line[1:]]
    if listed or name == "localhost":
        return min(listed or ["127.0.0.1"], key=lambda address: ":" in address)
    # nginx does not apply search domains, so expand a short name that needs one, as in Kubernetes.
    return name if _full_name(f"{name}.") else _full_name(name) or name


def _full_name(name: str) -> str | None:
    with suppress(OSError):
        return socket.getaddrinfo(name, None, flags=socket.AI_CANONNAME)[0][3]
    return None


def _fields_by_line(path: str) -> list[list[str]]:
    with suppress(OSError):
        lines = [line.partition("#")[0].split() for line in Path(path).read_text(errors="replace").splitlines()]
        return [line for line in lines if len(line) > 1]
    return []
