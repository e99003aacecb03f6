"""The encoder's input: checking its address, and connecting to it."""

from __future__ import annotations

import errno
import os
import socket
import ssl
import sys
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from fractions import Fraction
from functools import partial
from itertools import chain
from pathlib import Path
from typing import Any
from urllib.parse import urlsplit

import av
import certifi
from av.container import InputContainer

from tracer_service.encoder.byte_stream import ByteStream
from tracer_service.errors import UserError
from tracer_service.media import srt
from tracer_service.media.frames import demuxed

_SCHEMES = ("rtmp", "rtmps", "srt", "udp", "rtp", "tcp", "http", "https")
_LISTEN_PORTS = {"rtmp": 1935, "tcp": 0, "http": 80, "srt": 0, "udp": 0}
# A burst of UDP must not overflow the buffer, and an overflow must not end the connection.
_UDP_OPTIONS = {"buffer_size": "4194304", "fifo_size": "278876", "overrun_nonfatal": "1"}
_NETWORK_PROTOCOLS = "rtmp,rtmps,udp,rtp,tcp,tls,http,https,httpproxy,crypto"
# RTMP's timestamps are in milliseconds.
_RTMP_TICK = Fraction(1, 1000)
_OPEN_SECONDS, _READ_SECONDS = 20.0, 10.0
# PyAV reads this much at a time from a file object.
_READ_BYTES = 32768
_MANIFEST_STARTS = (b"#EXTM3U", b"<", b"\xef\xbb\xbf")


@dataclass(frozen=True)
class Connection:
    container: InputContainer
    # What the container reads from, or None if FFmpeg reads the input itself.
    stream: ByteStream | None = None
    # The duration, or None for a live input.
    seconds: float | None = None
    # Whether a file has sound somewhere, although perhaps not at its start.
    has_sound_later: bool = False


@dataclass(frozen=True)
class Address:
    # A path, a URL, or "-" for standard input.
    text: str
    listen: bool = False
    insecure: bool = False

    @property
    def scheme(self) -> str | None:
        return self.text.partition("://")[0].lower() if "://" in self.text else None

    @property
    def is_file(self) -> bool:
        return not self.scheme and self.text != "-"

    def __str__(self) -> str:
        """The name for messages. It omits the path and the query, which often hold a stream key."""
        if self.scheme:
            return f"{self.scheme}://{urlsplit(self.text).netloc.rpartition('@')[2]}"
        return self.text if self.is_file else "standard input"

    def check(self) -> None:
        try:
            _ = self.scheme and urlsplit(self.text).port
        except ValueError:
            raise UserError("the input's address has a malformed host or port") from None
        if self.scheme and self.scheme not in _SCHEMES:
            raise UserError(f"the input must be a file, - or an address that starts with one of {', '.join(_SCHEMES)}")
        if self.is_file and (not Path(self.text).exists() or Path(self.text).is_dir()):
            raise UserError(f"there is no file {self.text}")
        if self.scheme == "srt":
            srt.require_ffmpeg()
        if self.listen:
            self._check_port()

    def _check_port(self) -> None:
        """Try the port now. Later, FFmpeg's errors do not tell a wrong address from a visitor who sent no video."""
        parts = urlsplit(self.text)
        if self.scheme not in _LISTEN_PORTS or not (port := parts.port or _LISTEN_PORTS[self.scheme]):
            raise UserError("--listen needs an address to listen at, such as rtmp://0.0.0.0:1935/live/key")
        kind = socket.SOCK_DGRAM if self.scheme in ("srt", "udp") else socket.SOCK_STREAM
        try:
            family, *_, place = socket.getaddrinfo(parts.hostname, port, type=kind, flags=socket.AI_PASSIVE)[0]
            with socket.socket(family, kind) as probe:
                probe.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
                probe.bind(place)
        except OSError as error:
            raise UserError(f"cannot listen at {self}: {error.strerror}") from None

    @contextmanager
    def connected(self) -> Iterator[Connection]:
        with ExitStack() as stack:
            yield self._open_file(stack) if self.is_file else self._open_live(stack)

    def demuxer(self, source: Any, **options: str) -> InputContainer:
        if isinstance(source, str):
            # No new demuxer can take over here, so have FFmpeg treat a transport stream's new PIDs as the old tracks.
            options["merge_pmt_versions"] = "1"
        if not self.is_file:
            # By default, FFmpeg analyses a live stream for five seconds before it returns the first frame.
            options["analyzeduration"] = "1500000"
        timeout = (_OPEN_SECONDS, _READ_SECONDS) if self.scheme and isinstance(source, str) else None
        opened: InputContainer = av.open(source, "r", options=options, timeout=timeout, metadata_errors="replace")
        return opened

    def packets(self, container: InputContainer, indexes: Sequence[int]) -> Iterator[av.Packet[Any]]:
        """Yield the packets of these tracks. At the end comes an empty one for each, which flushes its decoder."""
        streams = [container.streams[index] for index in indexes]
        try:
            yield from demuxed(container, streams)
        except OSError as error:
            # FFmpeg reports every end of an RTMP connection as an I/O error.
            if not (self.scheme in ("rtmp", "rtmps") and error.errno == errno.EIO):
                raise
            for stream in streams:
                empty: av.Packet[Any] = av.Packet()
                empty.stream, empty.time_base = stream, _RTMP_TICK
                yield empty

    def _open_file(self, stack: ExitStack) -> Connection:
        container = stack.enter_context(self.demuxer(f"file:{self.text}"))
        if container.format.name != "mpegts" or not Path(self.text).is_file():
            return Connection(container, seconds=_duration(container))
        # To find the duration, FFmpeg has also read the end of the file, and has seen the tracks there.
        seconds, has_sound = _duration(container), bool(container.streams.audio)
        stream = ByteStream(stack.enter_context(Path(self.text).open("rb")).read)  # noqa: SIM115
        return Connection(stack.enter_context(self.demuxer(stream)), stream, seconds, has_sound)

    def _open_live(self, stack: ExitStack) -> Connection:
        if not self.scheme:
            stream = ByteStream(partial(os.read, sys.stdin.fileno()))
        elif self.scheme == "srt":
            stream = ByteStream(stack.enter_context(srt.receiving(self.text, self.listen)).read)
        elif self.scheme in ("udp", "tcp", "http", "https") and (chunks := self._live_bytes(stack)):
            stream = ByteStream(lambda _: next(chunks, b""))
        else:
            container = stack.enter_context(self.demuxer(self.text, **self._network_options()))
            # A pushed stream can claim a duration too, but its end must not end the match.
            return Connection(container, seconds=_duration(container) if self._is_download(container) else None)
        return Connection(stack.enter_context(self.demuxer(stream)), stream)

    def _live_bytes(self, stack: ExitStack) -> Iterator[bytes] | None:
        """Return the bytes that arrive, or None for a download or a manifest, which FFmpeg must fetch itself."""
        options = self._network_options() | {"raw_packet_size": str(_READ_BYTES)}
        raw = stack.enter_context(av.open(self.text, "r", "data", options, timeout=(_OPEN_SECONDS, _READ_SECONDS)))
        chunks = (bytes(packet) for packet in raw.demux())
        first = next(chunks, b"")
        if self._is_download(raw) or (self._is_fetched and first.lstrip().startswith(_MANIFEST_STARTS)):
            raw.close()
            return None
        return chain([first], chunks)

    @property
    def _is_fetched(self) -> bool:
        return self.scheme in ("http", "https") and not self.listen

    def _is_download(self, container: InputContainer) -> bool:
        return self._is_fetched and (container.size or 0) > 0

    def _network_options(self) -> dict[str, str]:
        options = {"protocol_whitelist": _NETWORK_PROTOCOLS}
        if self.scheme == "udp":
            return options | _UDP_OPTIONS
        if self.listen:
            return options | {"listen": "1"}
        authorities = ssl.get_default_verify_paths().cafile or certifi.where()
        return options | {"reconnect": "1", "tls_verify": "0" if self.insecure else "1", "ca_file": authorities}


def _duration(container: InputContainer) -> float | None:
    return container.duration / av.time_base if container.duration else None
