"""An input's bytes, which a new demuxer can take over without a new connection.

A transport stream can replace its tracks at any time, and PyAV reads only the tracks that it found on opening.
"""

import time
from collections.abc import Callable

_CHECK_BYTES, _CHECK_SECONDS = 64 << 10, 0.5
_MOST_KEPT_BYTES = 16 << 20
_START_BYTES = 2048


class ByteStream:
    def __init__(self, read: Callable[[int], bytes]) -> None:
        """`read` returns what has arrived, up to the given size. It returns nothing only at the end."""
        self._read = read
        # Asked regularly while the demuxer reads. Once it returns True, that demuxer is told that the input has ended.
        self.needs_new_demuxer: Callable[[], bool] = lambda: False
        self.is_interrupted = False
        # The bytes to give again, and the bytes after the last picture that was decoded.
        self._replay, self._kept = bytearray(), bytearray()
        # The first bytes, which show the kind of stream.
        self.start = b""
        self._position = self._checked_position = 0
        self._checked_time = time.monotonic()

    def read(self, size: int) -> bytes:
        if not self.is_interrupted and self._is_check_due():
            self.is_interrupted = self.needs_new_demuxer()
        if self.is_interrupted:
            return b""
        if self._replay:
            # These are not kept again, so that each new demuxer gets further than the last.
            chunk = bytes(self._replay[:size])
            del self._replay[:size]
        elif chunk := self._read(size):
            self._kept += chunk
            self.start += chunk[: _START_BYTES - len(self.start)]
            del self._kept[:-_MOST_KEPT_BYTES]
        else:
            self.is_interrupted = self.needs_new_demuxer()
        self._position += len(chunk)
        return chunk

    def decoded_up_to(self, position: int) -> None:
        del self._kept[: max(len(self._kept) - (self._position - position), 0)]

    def rewind(self) -> None:
        """Prepare for a new demuxer, which starts where the last picture was decoded."""
        self._replay += self._kept
        self._kept, self._position, self._checked_position = bytearray(), 0, 0
        self.is_interrupted, self.needs_new_demuxer = False, lambda: False

    def _is_check_due(self) -> bool:
        now = time.monotonic()
        if self._position - self._checked_position < _CHECK_BYTES and now - self._checked_time < _CHECK_SECONDS:
            return False
        self._checked_position, self._checked_time = self._position, now
        return True
