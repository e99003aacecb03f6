"""Blanking the WMPaceInfo that an encoder put inside a segment, as ETSI TS 104 002, 5.6.5, requires.

WMPaceInfo names the variant, so a viewer must not receive it. It may be a `wmpi` box, an SEI message or a descriptor in
an MPEG-TS adaptation field. Each is overwritten with 0xFF, so no size or offset changes.
"""

import re
from collections import defaultdict
from collections.abc import Iterable, Iterator

from tracer_service.media.containers import is_transport_stream

_SIZE, _PACKET, _BOX_HEADER = 5, 188, 8
_SEI_UUID = bytes.fromhex("bec4f824170d47cfa826ce008083e355")
# The descriptor's tag and length, and then version 1 with both emulation bits set.
_DESCRIPTOR = re.compile(rb"\xdf\x05(?=\x01.[\x80-\xff].[\x80-\xff])", re.DOTALL)


def blanked(segment: bytes) -> bytes:
    """Return the segment with any WMPaceInfo overwritten. `segment` is MPEG-TS or MP4, after any AES-128 decryption."""
    if is_transport_stream(segment):
        places = [*_in_adaptation_fields(segment), *_in_packets(segment)]
    else:
        places = [*_in_boxes(segment), *_in_messages(segment)]
    if not places:
        return segment
    copy = bytearray(segment)
    for place in places:
        copy[place] = 0xFF
    return bytes(copy)


def _in_boxes(file: bytes) -> Iterator[int]:
    at = 0
    while at + _BOX_HEADER <= len(file):
        size = int.from_bytes(file[at : at + 4])
        size = int.from_bytes(file[at + 8 : at + 16]) if size == 1 else size
        if size < _BOX_HEADER:
            return
        if file[at + 4 : at + 8] == b"wmpi":
            yield from range(at + _BOX_HEADER, min(at + size, len(file)))
        at += size


def _in_messages(video: bytes) -> Iterator[int]:
    for found in re.finditer(re.escape(_SEI_UUID), video):
        yield from range(found.end(), min(found.end() + _SIZE, len(video)))


def _in_packets(stream: bytes) -> Iterable[int]:
    """Return the byte offsets of WMPaceInfo in the SEI messages of a transport stream.

    A message may be split between two packets, so the quick check looks for either half of its UUID.
    """
    if _SEI_UUID[:8] not in stream and _SEI_UUID[8:] not in stream:
        return []
    tracks = defaultdict[int, list[range]](list)
    for at in range(0, len(stream), _PACKET):
        pid = int.from_bytes(stream[at + 1 : at + 3]) & 0x1FFF
        tracks[pid].append(range(_payload_start(stream, at), at + _PACKET))
    return [place for payloads in tracks.values() for place in _in_track(stream, payloads)]


def _in_track(stream: bytes, payloads: list[range]) -> Iterator[int]:
    index = passed = 0
    for place in _in_messages(b"".join(stream[each.start : each.stop] for each in payloads)):
        while place >= passed + len(payloads[index]):
            index, passed = index + 1, passed + len(payloads[index])
        yield payloads[index][place - passed]


def _in_adaptation_fields(stream: bytes) -> Iterator[int]:
    for found in _DESCRIPTOR.finditer(stream):
        packet = found.start() - found.start() % _PACKET
        # A descriptor comes after the field's flags, and after its clock reference if it has one.
        earliest = packet + 6 + (6 if stream[packet + 5] & 0x10 else 0)
        if earliest <= found.start() and found.end() + _SIZE <= _payload_start(stream, packet):
            yield from range(found.end(), found.end() + _SIZE)


def _payload_start(stream: bytes, packet: int) -> int:
    return packet + min(4 + (stream[packet + 4] + 1 if stream[packet + 3] & 0x20 else 0), _PACKET)
