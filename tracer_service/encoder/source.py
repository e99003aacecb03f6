"""The encoder's input: choosing its tracks, and decoding them."""

from __future__ import annotations

import time
from collections import deque
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from fractions import Fraction
from typing import Any, cast

import av
from av.container import InputContainer

from tracer_service.encoder import tracks
from tracer_service.encoder.address import Connection
from tracer_service.encoder.byte_stream import ByteStream
from tracer_service.encoder.conform import Picture, Sound
from tracer_service.encoder.connections import Input
from tracer_service.encoder.settings import Settings
from tracer_service.system.log import Log
from tracer_service.system.words import series

log = Log(__name__)
_LIST_TRACKS_SECONDS = 1.0
# A track counts as stopped once the other has been arriving for this long without it, or has sent this much.
_PATIENCE_SECONDS, _MOST_HELD_BYTES = 1.5, 256 << 20
# A longer wait for a packet is a pause between two fragments, and only this much of it counts.
_PAUSE_SECONDS = 0.1


@dataclass(frozen=True)
class Connected:
    """Describes a new connection to the source. It is queued before that connection's frames."""

    rate: Fraction | None
    sounds: list[tracks.SoundFormat]
    # The duration, or None for a live source.
    seconds: float | None


Item = Connected | Picture | Sound


class Source(Input[Item]):
    def __init__(self, settings: Settings) -> None:
        self._choice: tracks.Choice | None = None
        # Players cannot take a new track, so the connection that brings the first picture decides these for good.
        self._sounds: list[tracks.SoundFormat] | None = None
        super().__init__(settings.address, settings.programme, settings.once, settings.loop)

    def _read(self, connection: Connection) -> Iterator[Item]:
        yield (connected := self._describe(connection))
        yield from self._frames(connection, connected)

    def _describe(self, connection: Connection) -> Connected:
        choice = self._choose_on_opening(connection.container)
        video = cast(av.VideoStream, connection.container.streams[choice.picture.index])
        rate = video.guessed_rate or video.average_rate
        # With a variable frame rate, FFmpeg's guess can be the timestamps' tick rate. Use the average then.
        rate = video.average_rate if rate and rate > 61 and video.average_rate else rate
        streams: Any = connection.container.streams
        sounds = [tracks.SoundFormat.of(each, streams[each.index].channels) for each in choice.sounds if each]
        if not sounds and connection.has_sound_later and not choice.other_programmes:
            sounds = [tracks.SoundFormat()]
        return Connected(rate, sounds, None if self._loop else connection.seconds)

    def _frames(self, connection: Connection, connected: Connected) -> Iterator[Item]:
        stream = connection.stream
        yield from self._decoded(connection.container, stream, connected)
        while stream and stream.is_interrupted:
            stream.rewind()
            with self._address.demuxer(stream) as container:
                choice = self._choose_on_opening(container)
                taken = series(filter(None, (choice.picture, *choice.sounds)))
                log.info(f"The input's tracks have changed. Now encoding {taken}.")
                yield from self._decoded(container, stream, connected)

    def _decoded(self, container: InputContainer, stream: ByteStream | None, connected: Connected) -> Iterator[Item]:
        assert self._choice
        choice, listed = self._choice, time.monotonic()
        video = cast(av.VideoStream, container.streams[choice.picture.index])
        video.thread_type = "AUTO"
        # The container's pixel shape overrides the codec's, until the codec signals a change.
        first_shapes = video.codec_context.sample_aspect_ratio, video.sample_aspect_ratio
        if stream:
            stream.needs_new_demuxer = lambda: self._choose_again(container, choice, True)
        places = {track.index: place for place, track in enumerate(choice.sounds) if track}
        indexes = [index for index, _ in choice.decoded]
        packets = self._address.packets(container, indexes)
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
                    yield Sound(frame, places[packet.stream.index])
                elif isinstance(frame, av.VideoFrame):
                    if not self._pictures:
                        self._sounds = connected.sounds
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
        self._choice = tracks.choose(listed, self._programme, best, self._choice, self._sounds)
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
            now = tracks.choose(listed, self._programme, choice.picture.index, choice, self._sounds)
        except ValueError as error:
            self._troubles.warn(f"{self._address} has changed: {error}")
            return False
        missed = [] if can_change else [each for each in (now.picture, *now.sounds) if each]
        self._name_left_out(now.left_out + [each for each in missed if (each.index, each.codec) not in choice.decoded])
        return now.decoded != choice.decoded

    def _name_left_out(self, left_out: list[tracks.Track]) -> None:
        for track in left_out:
            is_late = track.kind == "sound" and track.has_decoder and self._sounds is not None
            reason = (
                f", because the stream began without {'it' if self._sounds else 'sound'}; restart to include it"
                if is_late
                else ""
            )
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
