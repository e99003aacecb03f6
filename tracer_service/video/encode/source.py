"""Reading and decoding the input on a thread of its own, and connecting again when a live source drops out."""

import queue
import sys
import threading
from collections.abc import Callable, Iterator
from contextlib import ExitStack, suppress
from dataclasses import dataclass
from fractions import Fraction
from pathlib import Path
from urllib.parse import urlsplit

import av
from av.container import InputContainer

from tracer_service.video import srt
from tracer_service.video.demuxing import demuxed

_SCHEMES = ("rtmp", "rtmps", "srt", "udp", "rtp", "tcp", "http", "https")
_LISTEN_OPTIONS = {"rtmp": {"listen": "1"}, "tcp": {"listen": "1"}, "http": {"listen": "1"}, "srt": {}, "udp": {}}
# A burst of UDP must not overflow the buffer, and an overflow must not end the connection.
_UDP_OPTIONS = {"buffer_size": "4194304", "fifo_size": "278876", "overrun_nonfatal": "1"}
_NETWORK_PROTOCOLS = "rtmp,rtmps,udp,rtp,tcp,tls,http,https,httpproxy,crypto"
_OPEN_SECONDS, _READ_SECONDS, _RETRY_SECONDS = 20.0, 10.0, 0.5
_QUEUED_FRAMES = 32


@dataclass(frozen=True)
class Connected:
    """Describes a new connection to the source. It is queued before that connection's frames."""

    rate: Fraction | None
    # A pixel's width over its height.
    pixel_aspect: Fraction
    has_sound: bool
    # The duration, or None for a live source.
    seconds: float | None


@dataclass(frozen=True)
class Ended:
    error: Exception | None = None


Item = Connected | av.VideoFrame | av.AudioFrame | Ended


class Source:
    def __init__(self, address: str, listen: bool, once: bool, say: Callable[[str], None], loop: bool = False) -> None:
        """`address` is a path, a URL, or "-" for standard input. With `once`, a lost connection ends the source."""
        self._address, self._listen, self._once, self._say = address, listen, once, say
        self._loop = loop
        self._scheme = address.partition("://")[0].lower() if "://" in address else None
        self.is_file = not self._scheme and address != "-"
        # The name for messages. It omits the path and the query, which often hold a stream key.
        self.name = f"{self._scheme}://{urlsplit(address).netloc.rpartition('@')[2]}" if self._scheme else address
        self.name = "standard input" if address == "-" else self.name
        self._check()
        self.damaged_packets = 0
        self._items: queue.Queue[Item] = queue.Queue(_QUEUED_FRAMES)
        self._closed = threading.Event()
        self._thread = threading.Thread(target=self._run, daemon=True)
        self._thread.start()

    def take(self, seconds: float) -> Item | None:
        with suppress(queue.Empty):
            return self._items.get(timeout=seconds)
        return None

    def close(self) -> None:
        self._closed.set()
        self._thread.join(1)

    def _check(self) -> None:
        if self._scheme and self._scheme not in _SCHEMES:
            raise ValueError(f"the input must be a file, - or an address that starts with one of {', '.join(_SCHEMES)}")
        if self._listen and self._scheme not in _LISTEN_OPTIONS:
            raise ValueError("--listen needs an address to listen at, such as rtmp://0.0.0.0:1935/live/key")
        if self.is_file and (not Path(self._address).exists() or Path(self._address).is_dir()):
            raise ValueError(f"there is no file {self._address}")
        if self._loop and (self._once or not self.is_file or not Path(self._address).is_file()):
            raise ValueError("--loop needs a file, and does not go with --once")
        if self._scheme == "srt":
            srt.require_ffmpeg()

    def _run(self) -> None:
        try:
            for item in self._connections():
                self._put(item)
                if self._closed.is_set():
                    return
            self._put(Ended())
        except Exception as error:
            self._put(Ended(error))

    def _put(self, item: Item) -> None:
        while not self._closed.is_set():
            with suppress(queue.Full):
                return self._items.put(item, timeout=0.2)

    def _connections(self) -> Iterator[Item]:
        reported, has_begun = None, False
        while not self._closed.is_set():
            try:
                with ExitStack() as stack:
                    container = self._open(stack)
                    connected = self._describe(container)
                    if reported:
                        self._say(f"{self.name} is connected.")
                    reported, has_begun = None, True
                    yield connected
                    has_frames = False
                    for frame in self._frames(container):
                        has_frames = has_frames or isinstance(frame, av.VideoFrame)
                        yield frame
                if self._loop and has_frames:
                    continue
                if not self._scheme or self._once or connected.seconds:
                    return
                cause = "the stream has ended"
            except (av.FFmpegError, OSError, ValueError) as error:
                timed_out = isinstance(error, av.ExitError)
                cause = "nothing arrives" if timed_out else getattr(error, "strerror", None) or str(error)
                waits_for_a_push = self._listen and not has_begun and (timed_out or type(error) is ConnectionError)
                if not self._scheme or (not waits_for_a_push and (self._once or (self._listen and not has_begun))):
                    raise ValueError(f"cannot read {self.name}: {cause}") from None
                if waits_for_a_push:
                    continue
            if cause != reported:
                self._say(f"warning: {self.name}: {cause}; trying again until it works")
            reported = cause
            self._closed.wait(_RETRY_SECONDS)

    def _open(self, stack: ExitStack) -> InputContainer:
        # Without this, FFmpeg treats a transport stream's new PIDs as new tracks, and the old tracks get no more
        # packets.
        options = {"merge_pmt_versions": "1"}
        # By default, FFmpeg analyses a live stream for five seconds before it returns the first frame.
        options |= {} if self.is_file else {"analyzeduration": "1500000"}
        if self.is_file:
            opened = av.open(f"file:{self._address}", options=options, metadata_errors="replace")
        elif not self._scheme:
            opened = av.open(f"pipe:{sys.stdin.fileno()}", options=options, metadata_errors="replace")
        elif self._scheme == "srt":
            received = stack.enter_context(srt.receiving(self._address, self._listen))
            opened = av.open(received, "r", options=options, metadata_errors="replace")
        else:
            options |= {"protocol_whitelist": _NETWORK_PROTOCOLS} | (_UDP_OPTIONS if self._scheme == "udp" else {})
            options |= _LISTEN_OPTIONS[self._scheme] if self._listen else {"reconnect": "1"}
            timeout = _OPEN_SECONDS, _READ_SECONDS
            opened = av.open(self._address, options=options, timeout=timeout, metadata_errors="replace")
        return stack.enter_context(opened)

    def _describe(self, container: InputContainer) -> Connected:
        video = container.streams.best("video")
        if not isinstance(video, av.VideoStream) or video.disposition & av.stream.Disposition.attached_pic:
            raise ValueError("it has no video")
        # Trust a duration only for a file or a download. A pushed stream can claim one too, but its end must not end
        # the match.
        is_download = self._scheme in ("http", "https") and (container.size or 0) > 0 and not self._listen
        has_end = (is_download or not self._scheme) and not self._loop
        seconds = container.duration / av.time_base if container.duration and has_end else None
        rate = video.guessed_rate or video.average_rate
        # With a variable frame rate, FFmpeg's guess can be the timestamps' tick rate. Use the average then.
        rate = video.average_rate if rate and rate > 61 and video.average_rate else rate
        return Connected(rate, video.sample_aspect_ratio or Fraction(1), bool(container.streams.audio), seconds)

    def _frames(self, container: InputContainer) -> Iterator[av.VideoFrame | av.AudioFrame]:
        video = container.streams.best("video")
        assert isinstance(video, av.VideoStream)
        video.thread_type = "AUTO"
        for packet in demuxed(container, [video, *container.streams.audio[:1]]):
            try:
                frames = packet.decode()
            except av.FFmpegError:
                self.damaged_packets += 1
                continue
            yield from (frame for frame in frames if isinstance(frame, av.VideoFrame | av.AudioFrame))
