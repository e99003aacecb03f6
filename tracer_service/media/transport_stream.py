"""Taking the picture's track out of an MPEG transport stream (ISO/IEC 13818-1), and putting another in its place.

FFmpeg's muxer cannot pass the other tracks on untouched: it turns SCTE-35 into private data, and makes new tables.
"""

import zlib
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

PACKET, TICKS, WRAP = 188, 90_000, 1 << 33
# The stream types of video, and FFmpeg's name for each one's decoder.
VIDEO_TYPES = {0x01: "mpeg1video", 0x02: "mpeg2video", 0x10: "mpeg4", 0x1B: "h264", 0x24: "hevc"}
H264, HEVC = 0x1B, 0x24
_SYNC, _PAYLOAD, _PAT, _NULL, _MOST_PES_BYTES = 0x47, 184, 0, 0x1FFF, 64 << 20
_REVERSED_BITS = bytes(int(f"{each:08b}"[::-1], 2) for each in range(256))


@dataclass(frozen=True)
class Video:
    programme: int
    pid: int
    stream_type: int

    @property
    def new_type(self) -> int:
        """The type of the track that replaces it."""
        return HEVC if self.stream_type == HEVC else H264


@dataclass(frozen=True)
class CodedPicture:
    video: Video
    content: bytes
    ticks: int | None
    # How many bytes of the other tracks came before it.
    place: int


def is_transport_stream(start: bytes) -> bool:
    return any(start[at::PACKET][:8] == bytes([_SYNC]) * 8 for at in range(PACKET))


class Splitter:
    """Splits a stream into one programme's coded pictures, and the packets of everything else."""

    def __init__(self, programme: int | None) -> None:
        self._wanted = programme
        self.video: Video | None = None
        # Each programme's video tracks.
        self.found: dict[int, list[Video]] = {}
        self._rest = b""
        self._place = self._picture_place = 0
        self._picture: list[bytes] = []
        # By PID: the section being collected, and the continuity counter of a table that is written again.
        self._sections: dict[int, bytes] = {_PAT: b""}
        self._counters: dict[int, int] = {}

    def split(self, chunk: bytes) -> tuple[bytes, list[CodedPicture]]:
        """Return the packets to pass on, and the pictures that are now complete. An empty chunk ends the stream."""
        content, at, passed, pictures = self._rest + chunk, 0, bytearray(), list[CodedPicture]()
        while at + PACKET <= len(content):
            if content[at] != _SYNC:
                at += 1
                continue
            packet, at = content[at : at + PACKET], at + PACKET
            pid, begins = (packet[1] & 0x1F) << 8 | packet[2], packet[1] & 0x40
            start = PACKET if not packet[3] & 0x10 else 5 + packet[4] if packet[3] & 0x20 else 4
            if self.video and pid == self.video.pid:
                if packet[3] & 0x20 and packet[4] >= 7 and packet[5] & 0x10:
                    passed += _clock_only(packet)
                if begins or len(self._picture) * _PAYLOAD > _MOST_PES_BYTES:
                    pictures += self._end_picture()
                    self._picture_place = self._place + len(passed)
                self._picture.append(packet[start:])
            elif pid in self._sections:
                passed += packet if pid == _PAT else b""
                for section in self._collect(pid, packet[start:], bool(begins)):
                    passed += self._take_table(pid, section)
            elif self.video and pid != _NULL:
                # Nothing passes before a PMT has named the video's PID, or unmarked pictures could get through.
                passed += packet
        self._rest, self._place = content[at:], self._place + len(passed)
        return bytes(passed), pictures + ([] if chunk else self._end_picture())

    def _end_picture(self) -> list[CodedPicture]:
        pes, self._picture = b"".join(self._picture), []
        if not self.video or len(pes) < 14 or not pes.startswith(b"\0\0\1"):
            return []
        stamp = int.from_bytes(pes[9:14])
        ticks = (stamp >> 33 & 7) << 30 | (stamp >> 17 & 0x7FFF) << 15 | stamp >> 1 & 0x7FFF
        return [CodedPicture(self.video, pes[9 + pes[8] :], ticks if pes[7] & 0x80 else None, self._picture_place)]

    def _collect(self, pid: int, payload: bytes, begins: bool) -> Iterator[bytes]:
        """Yield each section that this payload completes, if its checksum is right."""
        held, self._sections[pid] = self._sections[pid], b""
        parts = (
            [held + payload[1 : 1 + payload[0]], payload[1 + payload[0] :]]
            if begins and payload
            else [held and held + payload]
        )
        for part in parts:
            while len(part) >= 3 and part[0] != 0xFF and len(part) >= (size := 3 + (int.from_bytes(part[1:3]) & 0xFFF)):
                section, part = part[:size], part[size:]
                if size >= 12 and _checksum(section[:-4]) == section[-4:]:
                    yield section
        self._sections[pid] = b"" if part.startswith(b"\xff") else part

    def _take_table(self, pid: int, section: bytes) -> bytes:
        """Learn from a PAT or a PMT. Return the packets that carry a PMT on."""
        if pid == _PAT:
            entries = (section[at : at + 4] for at in range(8, len(section) - 7, 4))
            maps = (int.from_bytes(each[2:]) & 0x1FFF for each in entries if each[:2] != b"\0\0")
            self._sections = {each: self._sections.get(each, b"") for each in (_PAT, *maps)}
            return b""
        if section[0] == 2:
            section = self._with_new_video(section)
        content = b"\0" + section
        packets = packetised(
            content.ljust(-(-len(content) // _PAYLOAD) * _PAYLOAD, b"\xff"), pid, self._counters.get(pid, 0)
        )
        self._counters[pid] = packets[-PACKET + 3] + 1
        return packets

    def _with_new_video(self, section: bytes) -> bytes:
        number, at, entries = int.from_bytes(section[3:5]), 12 + (int.from_bytes(section[10:12]) & 0xFFF), {}
        head = section[:at]
        while at + 5 <= len(section) - 4:
            end = at + 5 + (int.from_bytes(section[at + 3 : at + 5]) & 0xFFF)
            entries[Video(number, int.from_bytes(section[at + 1 : at + 3]) & 0x1FFF, section[at])], at = (
                section[at:end],
                end,
            )
        self.found[number] = videos = [each for each in entries if each.stream_type in VIDEO_TYPES]
        self._wanted = number if self._wanted is None and videos else self._wanted
        if number != self._wanted or not videos:
            return section
        if self.video not in videos:
            self.video, self._picture = videos[0], []
        assert self.video
        if self.video.new_type == self.video.stream_type:
            return section
        # The old descriptors describe the old codec.
        entries[self.video] = bytes([self.video.new_type]) + entries[self.video][1:3] + b"\xf0\0"
        body = head[3:] + b"".join(entries.values())
        unsealed = head[:1] + (0xB000 | len(body) + 4).to_bytes(2) + body
        return unsealed + _checksum(unsealed)


class Joiner:
    """Writes one new picture track among the packets that a Splitter passes on."""

    def __init__(self) -> None:
        self._counter = 0

    def passed(self, packets: bytes, pid: int) -> bytes:
        """A clock packet on the picture's PID must repeat that track's continuity counter."""
        rows = np.frombuffer(packets, np.uint8).reshape(-1, PACKET).copy()
        rows[(rows[:, 1] & 0x1F == pid >> 8) & (rows[:, 2] == pid & 0xFF), 3] = 0x20 | (self._counter - 1) % 16
        return rows.tobytes()

    def picture(self, content: bytes, ticks: int, is_key_frame: bool, pid: int) -> bytes:
        ticks %= WRAP
        stamp = 0x21 << 32 | (ticks >> 30) << 33 | (ticks >> 15 & 0x7FFF) << 17 | 1 << 16 | (ticks & 0x7FFF) << 1 | 1
        pes = b"\0\0\1\xe0\0\0\x84\x80\x05" + stamp.to_bytes(5) + content
        packets = packetised(pes, pid, self._counter, is_key_frame)
        self._counter = packets[-PACKET + 3] + 1
        return packets


def packetised(content: bytes, pid: int, counter: int, is_key_frame: bool = False) -> bytes:
    """A key frame is flagged in the first packet's adaptation field, and the last one's takes up the space left."""
    flags = b"\x40" if is_key_frame else b""
    first = _PAYLOAD - 2 * is_key_frame
    last = max(len(content) - max(len(content) - first, 0) % _PAYLOAD, first)
    filled = (
        _filled(content[:first], flags) + content[first:last] + (_filled(content[last:]) if content[last:] else b"")
    )
    payloads = np.frombuffer(filled, np.uint8).reshape(-1, _PAYLOAD)
    rows = np.empty((len(payloads), PACKET), np.uint8)
    rows[:, :3], rows[:, 3], rows[:, 4:] = (
        (_SYNC, pid >> 8, pid & 0xFF),
        0x10 | (counter + np.arange(len(rows))) % 16,
        payloads,
    )
    rows[0, 1] |= 0x40
    rows[0, 3] |= 0x20 if is_key_frame or len(content) < _PAYLOAD else 0
    rows[-1, 3] |= 0x20 if content[last:] else 0
    return rows.tobytes()


def _filled(payload: bytes, flags: bytes = b"") -> bytes:
    """The payload, after an adaptation field that makes it a packet's size."""
    spare = _PAYLOAD - len(payload)
    return (bytes([max(spare - 1, 0)]) + (flags or b"\0")).ljust(spare, b"\xff")[:spare] + payload


def _clock_only(packet: bytes) -> bytes:
    """A packet with no payload that carries this one's PCR, and its flag for a discontinuity."""
    header = bytes([_SYNC, packet[1] & 0x1F, packet[2], 0x20, _PAYLOAD - 1, packet[5] & 0x90])
    return (header + packet[6:12]).ljust(PACKET, b"\xff")


def _checksum(content: bytes) -> bytes:
    """MPEG's CRC-32 is zlib's with the bits of each byte reversed, and without the final inversion."""
    value = zlib.crc32(content.translate(_REVERSED_BITS)) ^ 0xFFFFFFFF
    return value.to_bytes(4, "little").translate(_REVERSED_BITS)
