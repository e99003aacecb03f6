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
# Linux's SO_MEMINFO. Its ninth number is the count of dropped datagrams.
_MEMORY_INFO, _DROPS = 55, struct.Struct("32xI")


@dataclass(frozen=True)
class LogAddress:
    port: int
    # Any local account can send to the port. Only lines with this syslog tag count, so none can frame a user.
    tag: str = field(repr=False)


class RequestLog:
    def __init__(self, port: int, tag: str) -> None:
        """Port 0 takes a free one."""
        self.socket = socket.socket(socket.AF_INET, socket.SOCK_DGRAM)
        try:
            self.socket.bind((HOST, port))
        except OSError as error:
            self.socket.close()
            raise OSError(f"cannot receive nginx's log on UDP port {port}: {error.strerror}") from None
        self.socket.setblocking(False)
        self.socket.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, _BUFFER_BYTES)
        self.address = LogAddress(self.socket.getsockname()[1], tag)
        self._opening = f" {tag}: ".encode()

    def waiting(self, most: int) -> Iterator[tuple[bytes, bytes]]:
        """The account and the viewer's address of each request that has arrived."""
        with suppress(BlockingIOError):
            for _ in range(most):
                account, _space, address = self.socket.recv(512).partition(self._opening)[2].partition(b" ")
                if address:
                    yield account, address

    def lost(self) -> int:
        """How many lines found the socket's buffer full. Only Linux tells."""
        with suppress(OSError, struct.error):
            return int(_DROPS.unpack(self.socket.getsockopt(socket.SOL_SOCKET, _MEMORY_INFO, _DROPS.size))[0])
        return 0
