"""Resolving a manifest's URIs to file paths, and checking that the edge can serve them."""

import posixpath
import re
from urllib.parse import quote, unquote, urlsplit

from tracer_service.errors import UserError

# The edge refuses these paths, because they could select a variant directly or reach the origin's private files.
_UNSERVABLE = re.compile(r"(^|/)(a|b|WMPaceInfo)/|(^|/)\.|[%?\\\x00-\x1f]", re.IGNORECASE)


def servable(path: str) -> str:
    if _UNSERVABLE.search(path):
        raise UserError(
            f"the edge cannot serve {path}: no folder may be called a, b or WMPaceInfo, "
            "and no name may start with a dot or hold %, ? or a backslash"
        )
    return path


def resolved(manifest: str, uri: str) -> str:
    """Return the path that a manifest's URI refers to, relative to the packager's folder."""
    try:
        parts = urlsplit(uri)
    except ValueError:
        raise UserError(f"{manifest} names {uri!r:.100}, which is not an address") from None
    path = posixpath.normpath(posixpath.join(posixpath.dirname(manifest), unquote(parts.path)))
    if parts.netloc or path.startswith(("/", "../")):
        raise UserError(f"{manifest} names {uri!r:.100}, outside its folder: viewers would bypass the edge")
    return servable(path)


def relative(manifest: str, path: str) -> str:
    """Return the relative URI by which a manifest refers to `path`."""
    folder = posixpath.dirname(manifest)
    return quote(posixpath.relpath(f"/{path}", f"/{folder}"), safe="/=(),~+$")


def prefixed(path: str, prefix: str) -> str:
    folder, name = posixpath.split(path)
    return posixpath.join(folder, prefix + name)


def is_later(path: str, than: str) -> bool:
    """Return whether `path` sorts after `than`, comparing runs of digits as numbers."""

    def key(name: str) -> list[str]:
        return [part.zfill(30) if part.isdigit() else part for part in re.split(r"(\d+)", name)]

    return key(path) > key(than)
