"""Finding the boxes of an MP4 file."""

from collections.abc import Iterator

HEADER = 8


def walk(content: bytes) -> Iterator[tuple[bytes, bytes, int]]:
    """Yield each box's type, payload and offset.

    The payload of `mdat` is omitted, and a truncated box has an empty type.
    """
    at = 0
    while at < len(content):
        size, kind = int.from_bytes(content[at : at + 4]), content[at + 4 : at + 8]
        size = int.from_bytes(content[at + 8 : at + 16]) if size == 1 else size or len(content) - at
        if size < HEADER or at + size > len(content):
            yield b"", b"", at
            return
        yield kind, b"" if kind == b"mdat" else content[at + HEADER : at + size], at
        at += size


def children(content: bytes, name: bytes) -> list[bytes]:
    """Return the payloads of the boxes with this name, without looking inside other boxes."""
    return [payload for kind, payload, _ in walk(content) if kind == name]


def first(content: bytes, name: bytes) -> bytes:
    """Return the payload of the first box with this name, at any depth.

    A plain search is enough, because the boxes that callers need come before any media data.
    """
    at = content.find(name, 4)
    return content[at + 4 : at - 4 + int.from_bytes(content[at - 4 : at])] if at > 0 else b""
