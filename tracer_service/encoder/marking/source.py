"""The marker's input: decoded pictures, and the transport stream's packets of everything else."""

from __future__ import annotations

import io
from collections.abc import Iterator
from dataclasses import dataclass
from fractions import Fraction
from functools import partial
from typing import Any, cast

import av

from tracer_service.encoder import tracks
from tracer_service.encoder.address import Connection
from tracer_service.encoder.connections import Input
from tracer_service.errors import UserError
from tracer_service.media import transport_stream
from tracer_service.media.frames import demuxed
from tracer_service.media.transport_stream import TICKS, VIDEO_TYPES, CodedPicture, Splitter, Video

_READ_BYTES = 32768
# The codecs, other than video, that FFmpeg can put in a transport stream.
_CARRIED = ("aac", "ac3", "eac3", "mp2", "mp3", "opus", "dts", "s302m", "dvb_subtitle", "dvb_teletext", "timed_id3")
# More threads would each add a picture of delay.
_DECODER_THREADS = 3
# The most pictures that can be inside a decoder.
_MOST_WAITING = 64


@dataclass(frozen=True)
class Passed:
    packets: bytes
    is_new_connection: bool = False


@dataclass(frozen=True)
class Picture:
    frame: av.VideoFrame
    ticks: int
    coded: CodedPicture
    rate: Fraction
    pixel_aspect: Fraction | None


class Source(Input[Passed | Picture]):
    def _read(self, connection: Connection) -> Iterator[Passed | Picture]:
        splitter, decoder = Splitter(self._programme), None
        yield Passed(b"", is_new_connection=True)
        chunks = self._chunks(connection)
        while True:
            packets, pictures = splitter.split(chunk := next(chunks, b""))
            yield Passed(packets)
            for coded in pictures:
                if not decoder or decoder.video != coded.video:
                    yield from self._decoded(decoder, None)
                    decoder = _Decoder(coded.video)
                yield from self._decoded(decoder, coded)
            for other in (each for videos in splitter.found.values() for each in videos if each != splitter.video):
                self._troubles.warn(
                    f"the video on PID {other.pid} of programme {other.programme} passes unmarked, so your encoders "
                    "must not use it; --programme chooses the programme to mark"
                )
            if not chunk:
                break
        yield from self._decoded(decoder, None)

    def _decoded(self, decoder: _Decoder | None, coded: CodedPicture | None) -> list[Picture]:
        try:
            pictures = decoder.decode(coded) if decoder else []
        except av.FFmpegError:
            # A stream that is joined between key frames begins with pictures that cannot be decoded.
            self.damaged_packets += bool(self._pictures)
            return []
        self._pictures += len(pictures)
        return pictures

    def _chunks(self, connection: Connection) -> Iterator[bytes]:
        listed, stream = tracks.listed(connection.container), connection.stream
        choice = tracks.choose(listed, self._programme, None, None, None)
        if not stream or not transport_stream.is_transport_stream(stream.start):
            self._programme = None if connection.container.format.name != "mpegts" else self._programme
            return self._remuxed(connection, choice)
        if choice.picture.codec not in VIDEO_TYPES.values():
            raise UserError(f"{choice.picture} cannot be marked; send H.264, HEVC or MPEG-2")
        stream.rewind()
        return iter(partial(stream.read, _READ_BYTES), b"")

    def _remuxed(self, connection: Connection, choice: tracks.Choice) -> Iterator[bytes]:
        """Make a transport stream from another container. A track that it cannot carry is converted, or left out."""
        container, written = connection.container, io.BytesIO()
        options = {
            "flush_packets": "1",
            "max_interleave_delta": "300000",
            "mpegts_service_id": str(self._programme or 1),
        }
        with av.open(written, "w", "mpegts", container_options=options) as muxer:
            outputs: dict[int, Any] = {}
            converted = set()
            for track in (choice.picture, *filter(None, choice.sounds), *choice.left_out):
                source = cast(Any, container.streams[track.index])
                if track.codec in (VIDEO_TYPES.values() if track == choice.picture else _CARRIED):
                    outputs[track.index] = muxer.add_stream_from_template(source, opaque=True)
                elif track == choice.picture or track in choice.sounds:
                    outputs[track.index] = self._converter(muxer, track, source)
                    converted.add(track.index)
                else:
                    self._troubles.warn(f"a transport stream cannot carry {track}, so it is left out")
                    continue
                outputs[track.index].metadata["language"] = track.language or "und"
            for packet in demuxed(container, [container.streams[index] for index in outputs]):
                output = outputs[packet.stream.index]
                if packet.stream.index in converted:
                    for frame in [*packet.decode(), *([] if packet.size else [None])]:
                        muxer.mux(output.encode(frame))
                elif packet.size:
                    packet.stream = output
                    muxer.mux(packet)
                yield from _taken(written)
        yield from _taken(written)

    def _converter(self, muxer: av.container.OutputContainer, track: tracks.Track, source: Any) -> Any:
        codec = source.codec_context
        if track.kind == "sound":
            self._troubles.warn(f"a transport stream cannot carry {track}, so it is converted to AAC")
            return muxer.add_stream("aac", 48_000, layout=f"{codec.channels}c", bit_rate=128_000 * codec.channels)
        # Lossless H.264 takes the picture to the same decoder that a transport stream's goes to.
        lossless = {"qp": "0", "preset": "ultrafast", "tune": "zerolatency"}
        output = muxer.add_stream(
            "libx264", source.guessed_rate or 25, lossless, width=codec.width, height=codec.height
        )
        offered = [each.name for each in output.codec.video_formats or ()]
        if codec.pix_fmt not in offered or not codec.pix_fmt.startswith("yuv"):
            raise UserError(f"its pictures are {codec.pix_fmt}; send planar YUV of 8 or 10 bits")
        output.codec_context.time_base = source.time_base
        for name in ("pix_fmt", "colorspace", "color_range", "color_primaries", "color_trc"):
            setattr(output.codec_context, name, getattr(codec, name))
        output.codec_context.sample_aspect_ratio = source.sample_aspect_ratio or Fraction(1)
        if codec.field_order > 1:
            output.codec_context.flags |= av.codec.context.Flags.interlaced_dct
        return output


class _Decoder:
    def __init__(self, video: Video) -> None:
        self.video = video
        self._codec = cast(av.VideoCodecContext, av.CodecContext.create(VIDEO_TYPES[video.stream_type], "r"))
        self._codec.thread_type, self._codec.thread_count = "AUTO", _DECODER_THREADS
        self._waiting: dict[int, CodedPicture] = {}
        self._count, self._next_ticks = 0, 0

    def decode(self, coded: CodedPicture | None) -> list[Picture]:
        """Return the pictures that are ready, in the order in which they are shown. None flushes the decoder."""
        packet: av.Packet[Any] | None = None
        if coded:
            packet, self._count = av.Packet(coded.content), self._count + 1
            packet.pts, self._waiting[self._count] = self._count, coded
            self._waiting.pop(self._count - _MOST_WAITING, None)
        pictures = []
        for frame in self._codec.decode(packet):
            source, rate = self._waiting.get(frame.pts or 0) or self._waiting[self._count], self._codec.framerate or 25
            ticks = self._next_ticks if source.ticks is None else source.ticks
            self._next_ticks = ticks + round(TICKS / rate)
            pictures.append(Picture(frame, ticks, source, Fraction(rate), self._codec.sample_aspect_ratio))
        return pictures


def _taken(written: io.BytesIO) -> list[bytes]:
    content = written.getvalue()
    written.seek(0)
    written.truncate()
    return [content] if content else []
