"""Carrying CEA-608 and CEA-708 captions from the input's pictures to the output's, as ATSC A/53 SEI messages."""

import re
from collections import deque

import av
from av.sidedata.sidedata import Type

# One SEI message holds at most this many groups of three bytes.
_MOST_A_PICTURE = 31
# The header of a SEI NAL unit, for each codec that can carry captions.
SEI_STARTS = {"h264": b"\0\0\0\1\x06", "hevc": b"\0\0\0\1\x4e\x01"}
_VALID, _KIND = 0b100, 0b11


class Captions:
    """Captions are queued, so that a picture that is repeated or dropped neither repeats nor loses any."""

    def __init__(self) -> None:
        self._waiting: deque[bytes] = deque(maxlen=30 * _MOST_A_PICTURE)
        # HLS's names for the services that have been seen.
        self.services: set[str] = set()

    def take_from(self, frame: av.VideoFrame) -> None:
        if (found := frame.side_data.get(Type.A53_CC)) is not None:
            content = bytes(found)
            for group in (content[at : at + 3] for at in range(0, len(content) - 2, 3) if content[at] & _VALID):
                self._waiting.append(group)
                if group[0] & _KIND != 1:
                    self.services.add("SERVICE1" if group[0] & _KIND else "CC1")
                elif group[1:] != b"\x80\x80":
                    self.services.add("CC3")

    def next_message(self) -> bytes:
        """The next picture's SEI message, without its NAL header, or nothing if there are no captions for it."""
        if not (groups := [self._waiting.popleft() for _ in range(min(len(self._waiting), _MOST_A_PICTURE))]):
            return b""
        payload = b"\xb5\x00\x31GA94\x03" + bytes([0x40 | len(groups), 0xFF]) + b"".join(groups) + b"\xff"
        # Two zero bytes and a small one would be taken for the start of a NAL unit.
        return re.sub(b"\0\0(?=[\0-\3])", b"\0\0\3", bytes([4, len(payload)]) + payload + b"\x80")
