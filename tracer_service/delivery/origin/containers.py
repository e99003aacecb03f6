"""As much of MPEG-TS and MP4 as it takes to recognise video, compare two variants and pad them."""

import re
from collections.abc import Iterator

_PACKET = 188
_NULL_PACKET = b"\x47\x1f\xff\x10".ljust(_PACKET, b"\xff")
_BOX_HEADER = 8
# WebVTT, TTML, packed audio, and thumbnails.
_NOT_VIDEO = re.compile(rb"(\xef\xbb\xbf)?\s*(WEBVTT|<)|ID3|\xff[\xd8\xe0-\xff]|\x0b\x77|\x89PNG|RIFF")
_WEBM = b"\x1a\x45\xdf\xa3"
# What a player takes from the init segment, which is A's for everybody.
_SETUP_BOXES = (b"avcC", b"hvcC", b"av1C", b"vpcC", b"tenc")


def holds_video(init: bytes, media: bytes) -> bool:
    """Raises for anything unknown: taken for audio, it would be served unmarked."""
    if _is_transport_stream(media):
        return next(_video_headers(media), None) is not None
    if handlers := re.findall(rb"hdlr\0{8}(vide|soun|text|subt|sbtl)", init or media):
        return b"vide" in handlers
    if _NOT_VIDEO.match(media) or (init.startswith(_WEBM) and not re.search(rb"V_(VP|AV1)", init)):
        return False
    raise ValueError("it is neither MPEG-TS nor fragmented MP4 with an init segment, or its key is wrong")


def start_seconds(init: bytes, media: bytes) -> float | None:
    """The first picture's time, if the container gives one."""
    if _is_transport_stream(media):
        header = next((each for each in _video_headers(media) if len(each) >= 14 and each[7] & 0x80), None)
        if header is None:
            return None
        stamp = int.from_bytes(header[9:14])
        return ((stamp >> 33 & 7) << 30 | (stamp >> 17 & 0x7FFF) << 15 | stamp >> 1 & 0x7FFF) / 90_000
    decode_time, track = _box(media, b"tfdt"), _box(init or media, b"mdhd")
    timescale = track and int.from_bytes(track[20:24] if track[0] else track[12:16])
    return int.from_bytes(decode_time[4:]) / timescale if decode_time and timescale else None


def decoder_setup(init: bytes) -> list[bytes]:
    return [_box(init, name) for name in _SETUP_BOXES]


def padded(a: bytes, b: bytes) -> tuple[bytes, bytes]:
    """To one size, so that Content-Length does not tell the variants apart."""
    size = max(len(a), len(b))
    if _is_transport_stream(a) and _is_transport_stream(b):
        return a + _NULL_PACKET * ((size - len(a)) // _PACKET), b + _NULL_PACKET * ((size - len(b)) // _PACKET)
    if not _box(a, b"moof") or not _box(b, b"moof"):
        raise ValueError("one is cut short, or they are in different containers")
    if 0 < abs(len(a) - len(b)) < _BOX_HEADER:
        size += _BOX_HEADER
    return a + _free_box(size - len(a)), b + _free_box(size - len(b))


def _free_box(size: int) -> bytes:
    return (size.to_bytes(4) + b"free").ljust(size, b"\0") if size else b""


def _box(content: bytes, name: bytes) -> bytes:
    """The first such box's payload. Those asked for all come before any media data."""
    at = content.find(name, 4)
    return content[at + 4 : at - 4 + int.from_bytes(content[at - 4 : at])] if at > 0 else b""


def _is_transport_stream(media: bytes) -> bool:
    return not len(media) % _PACKET and set(media[::_PACKET]) == {0x47}


def _video_headers(stream: bytes) -> Iterator[bytes]:
    for at in range(0, len(stream), _PACKET):
        begins_a_unit, has_adaptation = stream[at + 1] & 0x40, stream[at + 3] & 0x20
        payload = stream[at + 4 + (stream[at + 4] + 1 if has_adaptation else 0) : at + _PACKET]
        if begins_a_unit and re.match(rb"\0\0\x01[\xe0-\xef]", payload):
            yield payload
