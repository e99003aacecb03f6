"""Receiving nginx's log of admitted requests, as datagrams on loopback.

nginx never waits for a datagram to be read, so a slow or dead reader cannot hold up a viewer.
"""

import socket
import struct
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, field

HOST = "127.0.0.1"
# The kernel grants at most net.core.rmem_max.
_BUFFER_BYTES = 8 << 20
# The space that one log line takes in that buffer, including the kernel's overhead.
_LINE_BYTES = 1024
# Linux's SO_MEMINFO. Its ninth number is the count of dropped datagrams.
_MEMORY_INFO, _DROPS = 55, struct.Struct("32xI")


@dataclass(frozen=True)
class LogAddress:
    port: int
    # Any local account can send to the port. Only lines with this secret syslog tag count, so that nobody can make a
    # user's link look shared.
    tag: str = field(repr=False)


class RequestLog:
    def __init__(self, port: int, tag: str) -> None:
        """Listen on a loopback UDP port. If `port` is 0, a free port is chosen."""
        self.socket = socket.socket(socket.AF_INET, socket.SOCK_DGRAM)
        try:
            self.socket.bind((HOST, port))
        except OSError as error:
            self.socket.close()
            raise OSError(f"cannot receive nginx's log on UDP port {port}: {error.strerror}") from None
        self.socket.setblocking(False)
        self.socket.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, _BUFFER_BYTES)
        # How many lines can wait to be read.
        self.capacity = self.socket.getsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF) // _LINE_BYTES
        self.address = LogAddress(self.socket.getsockname()[1], tag)
        self._opening = f" {tag}: ".encode()

    def waiting(self, most: int) -> Iterator[tuple[bytes, bytes]]:
        """Yield the account and the viewer's address for up to `most` log lines that have already arrived."""
        with suppress(BlockingIOError):
            for _ in range(most):
                account, _space, address = self.socket.recv(512).partition(self._opening)[2].partition(b" ")
                if address:
                    yield account, address

    def lost(self) -> int:
        """Return how many lines were dropped because the socket's buffer was full. It is always 0 except on Linux."""
        with suppress(OSError, struct.error):
            return int(_DROPS.unpack(self.socket.getsockopt(socket.SOL_SOCKET, _MEMORY_INFO, _DROPS.size))[0])
        return 0
