"""Taking the credentials out of an address before anything else reads it.

A URL parser stops at the first "#" or "/" in a password, and quotes the text between brackets in its errors.
"""

import re
from dataclasses import dataclass, field
from urllib.parse import SplitResult, unquote, urlsplit

DEFAULT_LISTEN = "127.0.0.1:8080"
DEFAULT_URL = f"http://{DEFAULT_LISTEN}"


@dataclass(frozen=True)
class Url:
    # Without the credentials, so safe to show.
    parts: SplitResult
    username: str | None = None
    password: str | None = field(default=None, repr=False)


def split(url: str, what: str) -> Url:
    """The credentials reach to the last "@", percent-encoded or not. Errors start with `what`."""
    scheme, _, rest = url.partition("://")
    credentials, _, place = rest.rpartition("@")
    if re.search(r"\?\w+=", credentials):
        raise ValueError(f'{what} takes no options after "?"; if that is part of the password, write it as %3F')
    username, _, password = credentials.partition(":")
    try:
        return Url(urlsplit(f"{scheme}://{place}"), unquote(username) or None, unquote(password) or None)
    except ValueError:
        raise ValueError(f"{what} has a malformed host") from None


def local_host(listening_on: str) -> str:
    """The host at which this machine reaches a server of its own, which may listen on every address."""
    return {"0.0.0.0": "127.0.0.1", "::": "::1"}.get(listening_on, listening_on)
