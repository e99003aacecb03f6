"""A pirate's address, with the headers that its server wants."""

import re
from collections.abc import Mapping
from dataclasses import dataclass, field
from urllib.parse import parse_qsl, unquote, urlsplit

from tracer_service.errors import UserError

LONGEST_ADDRESS, MOST_HEADERS = 4096, 20
_DEFAULT_PORTS = {"http": 80, "https": 443, "rtmp": 1935, "rtmps": 443, "srt": None}
# Other SRT options could make the watcher listen, or bind to an address.
_SRT_OPTIONS = ("streamid", "passphrase", "pbkeylen", "latency")
_HEADER_NAME = re.compile(r"[\w!#$%&'*+.^`|~-]+", re.ASCII)


@dataclass(frozen=True)
class PirateAddress:
    """A restream's address. Its path, query and headers may contain a password, so errors never quote them."""

    url: str = field(repr=False)
    headers: Mapping[str, str] = field(default_factory=dict, repr=False)
    # Whether a certificate that is not valid is accepted.
    insecure: bool = False

    def __post_init__(self) -> None:
        if len(self.url) > LONGEST_ADDRESS or not self.url.isprintable():
            raise UserError(f"an address is one line of at most {LONGEST_ADDRESS:,} characters")
        try:
            parts = urlsplit(self.url)
            port = parts.port
        except ValueError:
            raise UserError("the address has a malformed host or port") from None
        if parts.scheme not in _DEFAULT_PORTS or not parts.hostname or " " in parts.netloc:
            raise UserError("an address starts with http://, https://, rtmp://, rtmps:// or srt://, and then a host")
        if parts.scheme == "srt":
            options = [each for each in parse_qsl(parts.query, True) if each != ("mode", "caller")]
            if not port or any(name not in _SRT_OPTIONS for name, _ in options):
                raise UserError(f"an SRT address has a port, and no options but {', '.join(_SRT_OPTIONS)}")
        if len(self.headers) > MOST_HEADERS or sum(map(len, [*self.headers, *self.headers.values()])) > 16_384:
            raise UserError(f"a source has at most {MOST_HEADERS} headers, of 16,384 characters in all")
        if not all(_HEADER_NAME.fullmatch(name) and value.isprintable() for name, value in self.headers.items()):
            raise UserError("a header has a name without spaces, such as Referer, and a value on one line")

    @property
    def host(self) -> str:
        return urlsplit(self.url).hostname or ""

    @property
    def without_secrets(self) -> str:
        parts = urlsplit(self.url)
        rest = "/…" if parts.path.strip("/") or parts.query else ""
        return f"{parts.scheme}://{parts.netloc.rpartition('@')[2].lower()}{rest}"

    @property
    def canonical(self) -> str:
        """A key that is equal for addresses that differ only in how they are written."""
        parts = urlsplit(self.url)
        port, query = parts.port or _DEFAULT_PORTS[parts.scheme], sorted(parts.query.split("&"))
        # An SRT stream id may start with "#!::".
        fragment = parts.fragment if parts.scheme == "srt" else ""
        return repr((parts.scheme, parts.username, self.host, port, unquote(parts.path) or "/", query, fragment))
