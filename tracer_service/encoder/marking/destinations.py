"""Sending one variant's feed on a thread of its own, so that a destination that is down or slow holds up no other."""

import socket
import threading
import time
from collections import deque
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from urllib.parse import parse_qs, urlsplit

from tracer_service.encoder.address import Address
from tracer_service.errors import UserError
from tracer_service.media import srt
from tracer_service.media.transport_stream import PACKET
from tracer_service.system.log import Log
from tracer_service.system.troubles import Troubles

log = Log(__name__)
# What has waited this long is dropped, because the encoder at the other end needs the feed live.
_MOST_WAIT_SECONDS = 4.0
_RETRY_SECONDS = 0.5
# A destination counts as back once it has taken the feed for this long.
_STEADY_SECONDS = 5.0
_DATAGRAM = 7 * PACKET
# A key frame is sent in bursts of this many datagrams, a millisecond apart, so that it fits the receiver's buffer.
_BURST = 32


class Destination:
    def __init__(self, variant: str, place: str, is_live: bool) -> None:
        self.variant, self._address, self._is_live = variant, Address(place), is_live
        if self._address.scheme not in (None, "srt", "udp") or place == "-":
            raise UserError(f"--to takes a file, or an srt:// or udp:// address, not {self._address}")
        try:
            if self._address.scheme and not urlsplit(place).port:
                raise ValueError
        except ValueError:
            raise UserError(f"--to {self._address} needs a host and a port") from None
        if self._address.scheme == "srt":
            srt.require_ffmpeg()
        elif self._address.is_file and not Path(place).absolute().parent.is_dir():
            raise UserError(f"there is no folder for {place}")
        self._waiting: deque[tuple[float, bytes]] = deque()
        self._changed, self._troubles = threading.Condition(), Troubles(log, time.monotonic)
        self._is_closed = self._needs_key_frame = self._has_opened = False
        self._failed_at: float | None = None
        # Why any of the feed was not delivered, if that has happened.
        self.loss: str | None = None
        self._thread = threading.Thread(target=self._run, daemon=True)
        self._thread.start()

    def __str__(self) -> str:
        return f"variant {self.variant} to {self._address}"

    @property
    def is_down(self) -> bool:
        return self._failed_at is not None

    def send(self, packets: bytes, is_key_frame: bool) -> None:
        with self._changed:
            if not self._is_live and self._address.is_file:
                self._changed.wait_for(lambda: not self._waiting)
            elif self._waiting and time.monotonic() - self._waiting[0][0] > _MOST_WAIT_SECONDS:
                self._fail("it does not take the feed fast enough")
            self._needs_key_frame &= not is_key_frame
            if not self._needs_key_frame:
                self._waiting.append((time.monotonic(), packets))
                self._changed.notify_all()

    def close(self) -> None:
        with self._changed:
            self._is_closed = True
            self._changed.notify_all()
        self._thread.join(None if self._address.is_file and not self._is_live else _MOST_WAIT_SECONDS)
        if self._thread.is_alive():
            self.loss = self.loss or "it did not take the end of the feed"

    def _fail(self, cause: str) -> None:
        with self._changed:
            self._waiting.clear()
            self.loss, self._needs_key_frame, self._failed_at = cause, True, time.monotonic()
            self._changed.notify_all()
        self._troubles.warn(f"{self} is not being delivered: {cause}; trying again until it works", "down")

    def _run(self) -> None:
        while packets := self._next():
            try:
                with self._opened() as write:
                    while packets:
                        write(packets)
                        if self._failed_at and time.monotonic() - self._failed_at > _STEADY_SECONDS:
                            self._failed_at = None
                            self._troubles.end("down", f"Sending {self} again.")
                        packets = self._next()
            except OSError as error:
                self._fail(error.strerror or str(error))
                time.sleep(_RETRY_SECONDS)

    def _next(self) -> bytes:
        """Wait for more to send. Return nothing once the feed has ended."""
        with self._changed:
            self._changed.wait_for(lambda: self._waiting or self._is_closed)
            self._changed.notify_all()
            return self._waiting.popleft()[1] if self._waiting else b""

    @contextmanager
    def _opened(self) -> Iterator[Callable[[bytes], object]]:
        place = self._address.text
        if self._address.scheme == "srt":
            with srt.sending(place) as send:
                yield send
        elif self._address.scheme == "udp":
            with _udp(place) as send:
                yield send
        else:
            with Path(place).open("ab" if self._has_opened else "wb") as file:
                self._has_opened = True

                def write(packets: bytes) -> None:
                    file.write(packets)
                    file.flush()

                yield write


@contextmanager
def _udp(url: str) -> Iterator[Callable[[bytes], None]]:
    parts = urlsplit(url)
    family, *_, address = socket.getaddrinfo(parts.hostname, parts.port, type=socket.SOCK_DGRAM)[0]
    with socket.socket(family, socket.SOCK_DGRAM) as sender:
        if (ttl := parse_qs(parts.query).get("ttl", [""])[0]).isdigit() and family == socket.AF_INET:
            sender.setsockopt(socket.IPPROTO_IP, socket.IP_MULTICAST_TTL, min(int(ttl), 255))
        # A connected socket learns when nothing listens at the other end.
        sender.connect(address)

        def write(packets: bytes) -> None:
            for count, at in enumerate(range(0, len(packets), _DATAGRAM), 1):
                sender.send(packets[at : at + _DATAGRAM])
                if not count % _BURST:
                    time.sleep(0.001)

        yield write
