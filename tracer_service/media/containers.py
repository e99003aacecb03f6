"""Minimal MPEG-TS and MP4 parsing: enough to recognise video and unfinished files, and to compare and pad variants."""

import re
from collections.abc import Iterator
from enum import IntEnum

from tracer_service.errors import UserError

_PACKET, _BOX_HEADER = 188, 8
_NULL_PACKET = b"\x47\x1f\xff\x10".ljust(_PACKET, b"\xff")
_BEGINS_A_UNIT = re.compile(rb"[\x40-\x7f]")
_TS_WRAP_SECONDS = (1 << 33) / 90_000
# WebVTT, TTML, packed audio, and thumbnails.
_NOT_VIDEO = re.compile(rb"(\xef\xbb\xbf)?\s*(WEBVTT|<)|ID3|\xff[\xd8\xe0-\xff]|\x0b\x77|\x89PNG|RIFF")
_WEBM = b"\x1a\x45\xdf\xa3"
# Boxes that configure the player's decoder. They must match in every variant, as every viewer gets A's init segment.
_SETUP_BOXES = (b"avcC", b"hvcC", b"av1C", b"vpcC")


class Completeness(IntEnum):
    # The file ends in the middle of a packet or a box.
    CUT = 0
    # The media is much shorter than the manifest says.
    SHORT = 1
    # The last frames may be missing. A few complete segments also look like this.
    DOUBTFUL = 2
    WHOLE = 3


def holds_video(init: bytes, media: bytes) -> bool:
    """Return whether a segment contains video.

    Raise for an unknown container: if it were assumed to be audio, it would be served unmarked.
    """
    if is_transport_stream(media):
        return next(_video_headers(media), None) is not None
    if handlers := re.findall(rb"hdlr\0{8}(vide|soun|text|subt|sbtl)", init or media):
        return b"vide" in handlers
    if _NOT_VIDEO.match(media) or (init.startswith(_WEBM) and not re.search(rb"V_(VP|AV1)", init)):
        return False
    raise UserError("it is neither MPEG-TS nor fragmented MP4 with an init segment, or its key is wrong")


def is_mp4(content: bytes) -> bool:
    return content[4:8] in (b"ftyp", b"styp", b"moov", b"moof", b"sidx", b"emsg", b"prft", b"free", b"wmpi")


def is_known(content: bytes) -> bool:
    return is_mp4(content) or set(content[::_PACKET]) == {0x47} or bool(_NOT_VIDEO.match(content))


def completeness(init: bytes, media: bytes, seconds: float) -> Completeness:
    """Judge how much of a segment has been written. Packagers and copying tools may list it before it is complete."""
    if is_mp4(media) or is_mp4(init):
        kinds = [kind for kind, _, _ in walk_boxes(media) if kind in (b"moof", b"mdat", b"")]
        if kinds[-1:] != [b"mdat"]:
            return Completeness.CUT
        held = _fragment_seconds(init or media, child_boxes(media, b"moof"))
        return Completeness.SHORT if held and held < 0.9 * seconds - 0.03 else Completeness.WHOLE
    if not media.startswith(b"\x47"):
        return Completeness.WHOLE if len(media) >= _BOX_HEADER else Completeness.CUT
    if not is_transport_stream(media):
        return Completeness.CUT
    times = [_time(each[14:19] if each[7] & 0x40 else each[9:14]) for each in _video_headers(media) if _is_timed(each)]
    frame = (times[-1] - times[0]) % _TS_WRAP_SECONDS / max(len(times) - 1, 1) if times else 0
    if times and frame * len(times) < 0.9 * seconds:
        return Completeness.SHORT
    lacks_frames = bool(times) and frame * (len(times) + 0.5) < seconds
    return Completeness.DOUBTFUL if lacks_frames or not _ends_a_unit(media) else Completeness.WHOLE


def start_seconds(init: bytes, media: bytes) -> float | None:
    """Return the timestamp of the first picture, or None if the container has none."""
    if is_transport_stream(media):
        return next((_time(each[9:14]) for each in _video_headers(media) if _is_timed(each)), None)
    decode_time, timescale = first_box(media, b"tfdt"), _timescale(init or media)
    return int.from_bytes(decode_time[4:]) / timescale if decode_time and timescale else None


def decoder_setup(init: bytes) -> list[bytes]:
    return [first_box(init, name) for name in _SETUP_BOXES]


def can_be_padded(*copies: bytes) -> bool:
    return all(map(is_transport_stream, copies)) or all(first_box(each, b"moof") for each in copies)


def padded(*copies: bytes) -> list[bytes]:
    """Pad the variants to the same size, so that Content-Length does not reveal which one a viewer gets."""
    size = max(map(len, copies))
    if all(map(is_transport_stream, copies)):
        return [each + _NULL_PACKET * ((size - len(each)) // _PACKET) for each in copies]
    if any(0 < size - len(each) < _BOX_HEADER for each in copies):
        size += _BOX_HEADER
    return [each + _free_box(size - len(each)) for each in copies]


def walk_boxes(content: bytes) -> Iterator[tuple[bytes, bytes, int]]:
    """Yield each box's type, payload and offset.

    The payload of `mdat` is omitted, and a truncated box has an empty type.
    """
    at = 0
    while at < len(content):
        size, kind = int.from_bytes(content[at : at + 4]), content[at + 4 : at + 8]
        size = int.from_bytes(content[at + 8 : at + 16]) if size == 1 else size or len(content) - at
        if size < _BOX_HEADER or at + size > len(content):
            yield b"", b"", at
            return
        yield kind, b"" if kind == b"mdat" else content[at + _BOX_HEADER : at + size], at
        at += size


def child_boxes(content: bytes, name: bytes) -> list[bytes]:
    """Return the payloads of the boxes with this name, without looking inside other boxes."""
    return [payload for kind, payload, _ in walk_boxes(content) if kind == name]


def first_box(content: bytes, name: bytes) -> bytes:
    """Return the payload of the first box with this name, at any depth.

    A plain search is enough, because the boxes that callers need come before any media data.
    """
    at = content.find(name, 4)
    return content[at + 4 : at - 4 + int.from_bytes(content[at - 4 : at])] if at > 0 else b""


def _free_box(size: int) -> bytes:
    return (size.to_bytes(4) + b"free").ljust(size, b"\0") if size else b""


def is_transport_stream(media: bytes) -> bool:
    return not len(media) % _PACKET and set(media[::_PACKET]) == {0x47}


def _video_headers(stream: bytes) -> Iterator[bytes]:
    for unit in _BEGINS_A_UNIT.finditer(stream[1::_PACKET]):
        at = unit.start() * _PACKET
        payload = stream[at + 4 + (stream[at + 4] + 1 if stream[at + 3] & 0x20 else 0) : at + _PACKET]
        if re.match(rb"\0\0\x01[\xe0-\xef]", payload):
            yield payload


def _is_timed(header: bytes) -> bool:
    return len(header) >= 19 and bool(header[7] & 0x80)


def _time(field: bytes) -> float:
    stamp = int.from_bytes(field)
    return ((stamp >> 33 & 7) << 30 | (stamp >> 17 & 0x7FFF) << 15 | stamp >> 1 & 0x7FFF) / 90_000


def _ends_a_unit(stream: bytes) -> bool:
    """Return whether the stream ends at the end of a frame or a table.

    A frame's last packet is padded with an adaptation field, unless the frame happens to fit exactly.
    """
    for at in range(len(stream) - _PACKET, -1, -_PACKET):
        if stream[at + 1 : at + 3] != _NULL_PACKET[1:3]:
            is_table = stream[at + 1] & 0x40 and stream[at + 4 : at + 7] != b"\0\0\x01"
            return bool(stream[at + 3] & 0x20 or is_table)
    return False


def _timescale(init: bytes) -> int:
    track = first_box(init, b"mdhd")
    return int.from_bytes(track[20:24] if track[0] else track[12:16]) if track else 0


def _fragment_seconds(init: bytes, fragments: list[bytes]) -> float | None:
    """The duration of the first track's samples."""
    ticks, default = 0, int.from_bytes(first_box(init, b"trex")[12:16])
    for fragment in fragments:
        for kind, payload, _ in walk_boxes(next(iter(child_boxes(fragment, b"traf")), b"")):
            flags = int.from_bytes(payload[1:4])
            if kind == b"tfhd" and flags & 0x8:
                at = 8 + 8 * (flags & 0x1) + 2 * (flags & 0x2)
                default = int.from_bytes(payload[at : at + 4])
            elif kind == b"trun" and flags & 0x100:
                first, step = 8 + 4 * (flags & 0x5).bit_count(), 4 * (flags & 0xF00).bit_count()
                ticks += sum(int.from_bytes(payload[at : at + 4]) for at in range(first, len(payload), step))
            elif kind == b"trun":
                ticks += default * int.from_bytes(payload[4:8])
    return ticks / timescale if (timescale := _timescale(init)) else None
