"""Which file a manifest's address means, and whether the edge can serve it."""

import posixpath
import re
from urllib.parse import quote, unquote, urlsplit

# The edge refuses these, as they would name a variant or the origin's own files.
_UNSERVABLE = re.compile(r"(^|/)(a|b|WMPaceInfo)/|(^|/)\.|[%?\\\x00-\x1f]", re.IGNORECASE)


def servable(path: str) -> str:
    if _UNSERVABLE.search(path):
        raise ValueError(
            f"the edge cannot serve {path}: no folder may be called a, b or WMPaceInfo, "
            "and no name may start with a dot or hold %, ? or a backslash"
        )
    return path


def resolved(manifest: str, uri: str) -> str:
    """The path from the top of the packager's folder."""
    parts = urlsplit(uri)
    path = posixpath.normpath(posixpath.join(posixpath.dirname(manifest), unquote(parts.path)))
    if parts.netloc or path.startswith(("/", "../")):
        raise ValueError(f"{manifest} names {uri!r:.100}, outside its folder: viewers would go round the edge")
    return servable(path)


def relative(manifest: str, path: str) -> str:
    """The address by which a manifest names a path."""
    folder = posixpath.dirname(manifest)
    return quote(posixpath.relpath(f"/{path}", f"/{folder}"), safe="/=(),~+$")


def prefixed(path: str, prefix: str) -> str:
    folder, name = posixpath.split(path)
    return posixpath.join(folder, prefix + name)


def is_later(path: str, than: str) -> bool:
    """Whether the names are in ascending order, with their digits read as numbers."""

    def key(name: str) -> list[str]:
        return [part.zfill(30) if part.isdigit() else part for part in re.split(r"(\d+)", name)]

    return key(path) > key(than)
