"""Reading and decoding the input on a thread of its own, and connecting again when a live input drops out."""

from __future__ import annotations

import errno
import queue
import threading
import time
from collections import deque
from collections.abc import Iterable, Iterator
from contextlib import suppress
from dataclasses import dataclass
from fractions import Fraction
from pathlib import Path
from typing import Any, cast

import av
from av.container import InputContainer

from tracer_service.encoder import tracks
from tracer_service.encoder.address import Connection
from tracer_service.encoder.byte_stream import ByteStream
from tracer_service.encoder.conform import Picture
from tracer_service.encoder.settings import Settings
from tracer_service.errors import UserError
from tracer_service.media.frames import demuxed
from tracer_service.system.log import Log
from tracer_service.system.troubles import Troubles

log = Log(__name__)
_RETRY_SECONDS, _LISTEN_AGAIN_SECONDS, _LIST_TRACKS_SECONDS = 0.5, 0.02, 1.0
_QUEUED_FRAMES = 32
# A track counts as stopped once the other has been arriving for this long without it, or has sent this much.
_PATIENCE_SECONDS, _MOST_HELD_BYTES = 1.5, 256 << 20
# A longer wait for a packet is a pause between two fragments, and only this much of it counts.
_PAUSE_SECONDS = 0.1


@dataclass(frozen=True)
class Connected:
    """Describes a new connection to the source. It is queued before that connection's frames."""

    rate: Fraction | None
    has_sound: bool
    language: str | None
    # The duration, or None for a live source.
    seconds: float | None


@dataclass(frozen=True)
class Ended:
    error: Exception | None = None


Item = Connected | Picture | av.AudioFrame | Ended


class Source:
    def __init__(self, settings: Settings) -> None:
        address = settings.address
        address.check()
        if settings.loop and (settings.once or not address.is_file or not Path(address.text).is_file()):
            raise UserError("--loop needs a file, and does not go with --once")
        if address.insecure:
            log.warning(f"the certificate of {address} is not checked, so anybody on the way can replace the video")
        if address.listen:
            log.info(f"Waiting for a push to {address}.")
        self._address, self._programme, self._once, self._loop = (
            address,
            settings.programme,
            settings.once,
            settings.loop,
        )
        self.damaged_packets = self._pictures = 0
        self._choice: tracks.Choice | None = None
        # Players cannot take a new track, so the connection that brings the first picture decides this for good.
        self._carries_sound = True
        self._troubles = Troubles(log, time.monotonic)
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
        address, cause = self._address, ""
        while not self._closed.is_set():
            pictures_before, earlier_cause = self._pictures, cause
            try:
                with address.connected() as connection:
                    connected = self._describe(connection)
                    self._troubles.end(cause, f"{address} is connected.")
                    yield connected
                    yield from self._frames(connection, connected)
                if self._loop and self._pictures > pictures_before:
                    continue
                if not address.scheme or connected.seconds or self._is_last_connection():
                    return
                cause = "the stream has ended"
            except (av.FFmpegError, OSError, ValueError) as error:
                cause = self._cause(error)
                if not address.scheme or self._is_last_connection():
                    raise UserError(f"cannot read {address}: {cause}") from None
                if address.listen and not self._pictures and isinstance(error, av.ExitError):
                    continue
                if address.listen and self._pictures == pictures_before and not isinstance(error, av.ExitError):
                    cause = f"no push has brought video ({cause})"
            if cause != earlier_cause:
                self._troubles.end(earlier_cause)
            self._troubles.warn(f"{address}: {cause}; trying again until it works", cause)
            # A push is refused while nothing listens, so listen again at once. SRT's sender retries by itself.
            self._closed.wait(_LISTEN_AGAIN_SECONDS if address.listen and address.scheme != "srt" else _RETRY_SECONDS)

    def _is_last_connection(self) -> bool:
        """A connection to our port that brings no picture may be a health check, so it never counts as the input."""
        return self._once and bool(self._pictures or not self._address.listen)

    def _cause(self, error: Exception) -> str:
        if isinstance(error, av.ExitError):
            return "nothing arrives"
        is_verified = self._address.scheme in ("https", "rtmps") and not self._address.insecure
        if is_verified and getattr(error, "errno", None) == errno.EIO:
            return "no TLS connection; if its certificate is your own, set SSL_CERT_FILE or give --insecure"
        return getattr(error, "strerror", None) or str(error)

    def _describe(self, connection: Connection) -> Connected:
        choice = self._choose_on_opening(connection.container)
        video = cast(av.VideoStream, connection.container.streams[choice.picture.index])
        rate = video.guessed_rate or video.average_rate
        # With a variable frame rate, FFmpeg's guess can be the timestamps' tick rate. Use the average then.
        rate = video.average_rate if rate and rate > 61 and video.average_rate else rate
        has_sound = bool(choice.sound) or (connection.has_sound_later and not choice.other_programmes)
        language = choice.sound.language if choice.sound else None
        return Connected(rate, has_sound, language, None if self._loop else connection.seconds)

    def _frames(self, connection: Connection, connected: Connected) -> Iterator[Picture | av.AudioFrame]:
        stream = connection.stream
        yield from self._decoded(connection.container, stream, connected)
        while stream and stream.is_interrupted:
            stream.rewind()
            with self._address.demuxer(stream) as container:
                choice = self._choose_on_opening(container)
                taken = " and ".join(str(track) for track in (choice.picture, choice.sound) if track)
                log.info(f"The input's tracks have changed. Now encoding {taken}.")
                yield from self._decoded(container, stream, connected)

    def _decoded(
        self, container: InputContainer, stream: ByteStream | None, connected: Connected
    ) -> Iterator[Picture | av.AudioFrame]:
        assert self._choice
        choice, listed = self._choice, time.monotonic()
        video = cast(av.VideoStream, container.streams[choice.picture.index])
        video.thread_type = "AUTO"
        # The container's pixel shape overrides the codec's, until the codec signals a change.
        first_shapes = video.codec_context.sample_aspect_ratio, video.sample_aspect_ratio
        if stream:
            stream.needs_new_demuxer = lambda: self._choose_again(container, choice, True)
        indexes = [index for index, _ in choice.decoded]
        packets = demuxed(container, [container.streams[index] for index in indexes])
        for packet in _in_time_order(packets, indexes) if "mp4" in container.format.name else packets:
            if not stream and time.monotonic() - listed > _LIST_TRACKS_SECONDS:
                self._choose_again(container, choice, False)
                listed = time.monotonic()
            try:
                frames = packet.decode()
            except av.FFmpegError:
                self.damaged_packets += 1
                continue
            for frame in frames:
                if isinstance(frame, av.AudioFrame):
                    yield frame
                elif isinstance(frame, av.VideoFrame):
                    if not self._pictures:
                        self._carries_sound = connected.has_sound
                    if stream and packet.pos is not None:
                        stream.decoded_up_to(packet.pos)
                    self._pictures += 1
                    shape = video.codec_context.sample_aspect_ratio
                    yield Picture(frame, (first_shapes[1] if shape == first_shapes[0] else shape) or Fraction(1))
        if not stream:
            self._choose_again(container, choice, False)

    def _choose_on_opening(self, container: InputContainer) -> tracks.Choice:
        video, listed = container.streams.best("video"), tracks.listed(container)
        best = video.index if video else None
        self._choice = tracks.choose(listed, self._programme, best, self._choice, self._carries_sound)
        if container.format.name == "mpegts" and self._choice.other_programmes and self._programme is None:
            self._troubles.warn(
                f"encoding programme {self._choice.picture.programme}, and leaving out "
                f"{', '.join(map(str, self._choice.other_programmes))}; choose one with --programme"
            )
        self._name_left_out(self._choice.left_out)
        return self._choice

    def _choose_again(self, container: InputContainer, choice: tracks.Choice, can_change: bool) -> bool:
        """Name the tracks that are left out now. Return whether other tracks should be decoded."""
        try:
            listed = tracks.listed(container)
            now = tracks.choose(listed, self._programme, choice.picture.index, choice, self._carries_sound)
        except ValueError as error:
            self._troubles.warn(f"{self._address} has changed: {error}")
            return False
        missed = [] if can_change else [each for each in (now.picture, now.sound) if each]
        self._name_left_out(now.left_out + [each for each in missed if (each.index, each.codec) not in choice.decoded])
        return now.decoded != choice.decoded

    def _name_left_out(self, left_out: list[tracks.Track]) -> None:
        for track in left_out:
            is_late = track.kind == "sound" and not self._carries_sound
            reason = ", because the stream began without sound; restart to include it" if is_late else ""
            self._troubles.warn(f"viewers do not get {track}{reason}")


def _in_time_order(packets: Iterable[av.Packet[Any]], indexes: Iterable[int]) -> Iterator[av.Packet[Any]]:
    """Put the packets of fragmented MP4 in order of time.

    A fragment holds all its pictures and then all its sound. In that order, the sound of a long fragment would come too
    late to be encoded.
    """
    held: dict[int, deque[av.Packet[Any]]] = {index: deque() for index in indexes}
    stopped, held_bytes, waited, asked = set[int](), 0, 0.0, time.monotonic()
    for packet in packets:
        waited += min(time.monotonic() - asked, _PAUSE_SECONDS)
        held[packet.stream.index].append(packet)
        held_bytes += packet.size
        stopped.discard(packet.stream.index)
        if waited > _PATIENCE_SECONDS or held_bytes > _MOST_HELD_BYTES:
            stopped = {index for index, queue in held.items() if not queue}
        while any(held.values()) and all(queue or index in stopped for index, queue in held.items()):
            held_bytes, waited = held_bytes - (earliest := _pop_earliest(held.values())).size, 0.0
            yield earliest
        asked = time.monotonic()
    while any(held.values()):
        yield _pop_earliest(held.values())


def _pop_earliest(queues: Iterable[deque[av.Packet[Any]]]) -> av.Packet[Any]:
    return min(filter(None, queues), key=lambda queue: (queue[0].dts or 0) * (queue[0].time_base or 0)).popleft()
