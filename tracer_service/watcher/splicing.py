"""Joining MPEG-TS segments that were cut in the middle of a frame. Players treat the segments as one stream."""

import re

from tracer_service.watcher.manifests.track import Segment

_PACKET = 188
_VIDEO_PES = re.compile(rb"\0\0\x01[\xe0-\xef]")
# How much of a segment is searched for its last frame, or for its tables.
_MOST_PACKETS = 10_000


class Splicer:
    """Holds back a segment's last frame if that may be unfinished, and puts it in front of the next segment."""

    def __init__(self) -> None:
        self._held, self._position = b"", 0
        # The latest packets that list the stream's tracks, for a segment that has none.
        self._tables = b""

    def spliced(self, segment: Segment, content: bytes, start: int) -> bytes:
        """`start` is where the first whole packet is in `content`."""
        held = self._held if segment.position == self._position else b""
        if content[start + _PACKET : start + 3 * _PACKET : _PACKET] != b"GG" and len(content) > start + 3 * _PACKET:
            # Its packets have another size.
            return content[start:]
        missing = -len(held) % _PACKET
        if missing > start:
            held, missing = held[: len(held) - len(held) % _PACKET], 0
        content = held + content[start - missing :]
        end = _unfinished_frame(content)
        self._held, self._position = content[end:], segment.end
        tables = _tables(content)
        self._tables = tables or self._tables
        return content[:end] if tables else self._tables + content[:end]


def _tables(content: bytes) -> bytes:
    """Return the first PAT and the PMT after it, if they are near the start."""
    tables = b""
    for at in range(0, min(len(content) - _PACKET + 1, _MOST_PACKETS * _PACKET), _PACKET):
        if content[at] != 0x47:
            break
        # A table starts with a pointer of 0 and then its id.
        if content[at + 1] & 0x40 and not content[at + 3] & 0x20:
            if not tables and not (content[at + 1] & 0x1F or content[at + 2]):
                tables = content[at : at + _PACKET]
            elif tables and content.startswith(b"\0\2", at + 4):
                return tables + content[at : at + _PACKET]
    return b""


def _unfinished_frame(content: bytes) -> int:
    """Return where the last frame starts if it may be unfinished, and otherwise the length."""
    # Whether the last packet of each PID has stuffing, as the last packet of a frame nearly always does.
    is_stuffed: dict[int, bool] = {}
    for at in range(0, len(content) - _PACKET + 1, _PACKET)[::-1][:_MOST_PACKETS]:
        if content[at] != 0x47:
            break
        pid, has_field = int.from_bytes(content[at + 1 : at + 3]) & 0x1FFF, bool(content[at + 3] & 0x20)
        has_only_a_clock = content[at + 4] == 7 and content[at + 5] & 0x10
        is_stuffed.setdefault(pid, has_field and not has_only_a_clock)
        payload = at + 4 + (1 + content[at + 4] if has_field else 0)
        if content[at + 1] & 0x40 and _VIDEO_PES.match(content, payload):
            is_cut = not is_stuffed[pid] or content.startswith(b"G", len(content) - len(content) % _PACKET)
            # A segment must keep at least one frame.
            return at if is_cut and _VIDEO_PES.search(content, 0, at) else len(content)
    return len(content)
