"""Encoding the ladders, and writing each as fragmented MP4 with an HLS and a DASH manifest."""

from __future__ import annotations

import math
import secrets
from collections.abc import Mapping, Sequence
from contextlib import AbstractContextManager
from dataclasses import dataclass
from fractions import Fraction
from pathlib import Path
from typing import Any, cast

import av
import numpy as np
from av.video.frame import PictureType

from tracer_service.encoder.captions import SEI_STARTS, Captions
from tracer_service.encoder.colour import Colour
from tracer_service.encoder.ladder import Rendition
from tracer_service.encoder.manifests import DASH_DRAFT, HLS_DRAFT, Bitrates, Manifests, language_tag
from tracer_service.encoder.timeline import SAMPLE_RATE
from tracer_service.encoder.tracks import SoundFormat
from tracer_service.encoder.whole_listing import LISTED_SEGMENTS
from tracer_service.errors import UserError
from tracer_service.media.picture.planes import Image
from tracer_service.system import locks

_OUR_FILES = (
    DASH_DRAFT,
    HLS_DRAFT,
    "manifest.mpd",
    "master.m3u8*",
    "media_*.m3u8*",
    "init-stream*.m4s*",
    "chunk-stream*.m4s*",
)
# These options put key frames only where we ask for them. `stitchable` keeps A's and B's decoder settings the same.
_ENCODER_DEFAULTS = {
    "libx264": {"preset": "veryfast", "forced-idr": "1", "x264-params": "scenecut=0:stitchable=1"},
    "libx265": {"preset": "veryfast", "forced-idr": "1", "x265-params": "scenecut=0:open-gop=0:log-level=error"},
    "nvenc": {"forced-idr": "1", "no-scenecut": "1"},
    "qsv": {"forced_idr": "1"},
    "amf": {"forced_idr": "1"},
}
_PIXEL_FORMATS = {8: ("yuv420p", "nv12"), 10: ("yuv420p10le", "p010le")}
# The start of a SEI message with 16 bytes of "user data unregistered", which decoders ignore.
_UNREGISTERED = b"\x05\x10"
_DRAFTS = ".drafts"


class VideoCodec:
    def __init__(
        self,
        name: str = "libx264",
        options: Mapping[str, str] | None = None,
        bits: int = 8,
        light_levels: Sequence[str] = (),
    ) -> None:
        """`light_levels` are HDR10's, as parameters of libx265."""
        try:
            codec = av.Codec(name, "w")
        except ValueError:
            codec = None
        if not codec or codec.type != "video":
            raise UserError(f"PyAV has no video encoder {name!r:.40}; try libx264, libx265 or h264_nvenc")
        # FFmpeg also accepts a codec's name, such as "hevc", and picks an encoder for it.
        self.name, self.options = codec.name, options or {}
        self.defaults = _ENCODER_DEFAULTS.get(codec.name.rpartition("_")[2], {})
        if light_levels and "x265-params" in self.defaults:
            self.defaults = self.defaults | {"x265-params": ":".join([self.defaults["x265-params"], *light_levels])}
        self.format_name = codec.canonical_name
        offered = [each.name for each in codec.video_formats or ()] or _PIXEL_FORMATS[bits]
        if not (usable := [each for each in _PIXEL_FORMATS[bits] if each in offered]):
            raise UserError(f"{self.name} cannot encode {bits}-bit 4:2:0 video; try libx264, libx265 or h264_nvenc")
        self.pixel_format = usable[0]

    def options_for(self, rendition: Rendition) -> dict[str, str]:
        defaults = self.defaults
        limits = {"maxrate": str(rendition.most_bitrate), "bufsize": str(2 * rendition.bitrate)}
        joined = {
            name: f"{defaults[name]}:{value}"
            for name, value in self.options.items()
            if name.endswith("-params") and name in defaults
        }
        return (limits | defaults if defaults else {}) | dict(self.options) | joined


@dataclass(frozen=True)
class Format:
    """What the variants have in common."""

    renditions: list[Rendition]
    rate: Fraction
    segment_seconds: float
    sounds: list[SoundFormat]
    encoder: VideoCodec
    # The colour of the input's first picture. Later pictures are converted to match.
    colour: Colour
    # How much video the manifests list. None keeps every segment.
    window_seconds: float | None
    is_marked: bool


def claimed(out: Path) -> AbstractContextManager[int]:
    """Lock the output folder, so that a second encoder cannot write to it."""
    return locks.exclusive(out / ".encode.lock", UserError(f"another `tracer encode` is writing {out}"))


class Variant:
    """Writes one variant's ladder into a folder, after deleting what an earlier run left there."""

    def __init__(self, folder: Path, described: Format, bitrates: Bitrates, captions: Captions) -> None:
        folder.mkdir(exist_ok=True)
        for pattern in _OUR_FILES:
            for file in folder.glob(pattern):
                file.unlink()
        self._format, self._bitrates = described, bitrates
        drafts = folder.resolve() / _DRAFTS if described.window_seconds is None else folder.resolve()
        drafts.mkdir(exist_ok=True)
        self._manifests = Manifests(
            folder.resolve(), drafts, bitrates, described.rate, described.sounds, described.colour, captions
        )
        self._container = av.open(
            str(drafts / DASH_DRAFT), "w", format="dash", container_options=_muxer_options(described)
        )
        self._video = [self._add_video(rendition) for rendition in described.renditions]
        self._sounds = [
            self._container.add_stream("aac", SAMPLE_RATE, layout=each.layout, bit_rate=each.bitrate)
            for each in described.sounds
        ]
        for stream, sound in zip(self._sounds, described.sounds, strict=True):
            role = "commentary" if sound.is_extra else "main"
            stream.metadata.update(language=language_tag(sound.language), role=role)
        # By rendition and frame number: the SEI messages of the pictures that are still inside the encoder.
        self._messages: dict[tuple[int, int | None], Sequence[bytes]] = {}

    def add_picture(
        self, rendition: int, frame: av.VideoFrame, number: int, begins_segment: bool, messages: Sequence[bytes]
    ) -> None:
        frame.pts, frame.time_base = number, 1 / self._format.rate
        frame.pict_type = PictureType.I if begins_segment else PictureType.NONE
        self._messages[rendition, number] = messages
        self._write_video(self._video[rendition], frame)

    def encode_sound(self, track: int, samples: Image | None, position: int) -> list[av.Packet[Any]]:
        """Encode audio and return the packets.

        None flushes the encoder. Audio is not marked, so one variant encodes it for all.
        """
        if samples is None:
            return self._sounds[track].encode(None)
        frame = av.AudioFrame.from_ndarray(np.ascontiguousarray(samples), "fltp", self._format.sounds[track].layout)
        frame.sample_rate, frame.pts, frame.time_base = SAMPLE_RATE, position, Fraction(1, SAMPLE_RATE)
        return self._sounds[track].encode(frame)

    def add_sound(self, track: int, packet: av.Packet[Any]) -> None:
        self._write(_copied(packet, bytes(packet), self._sounds[track]))

    def close(self) -> None:
        for stream in self._video:
            self._write_video(stream, None)
        self._container.close()

    def update_manifests(self, is_last: bool = False) -> None:
        self._manifests.update(is_last)

    def _add_video(self, rendition: Rendition) -> av.VideoStream:
        encoder, rate = self._format.encoder, self._format.rate
        stream = cast(av.VideoStream, self._container.add_stream(encoder.name, rate))
        codec = stream.codec_context
        codec.width, codec.height = rendition.size
        codec.pix_fmt, codec.bit_rate, codec.sample_aspect_ratio = encoder.pixel_format, rendition.bitrate, Fraction(1)
        self._format.colour.tag(codec)
        codec.gop_size, codec.time_base = math.ceil(2 * rate * self._format.segment_seconds), 1 / rate
        codec.thread_type, codec.options = "FRAME", encoder.options_for(rendition)
        if codec.codec.canonical_name == "hevc":
            # Apple's players need this tag, and FFmpeg names the codec in the manifests only with it.
            codec.codec_tag = "hvc1"
        try:
            codec.open()
        except av.FFmpegError as error:
            raise UserError(
                f"{encoder.name} cannot encode {rendition} on this machine with these options: {error.strerror}"
            ) from None
        # After opening, `codec.options` holds only the options that FFmpeg did not recognise.
        if unknown := sorted(codec.options.keys() & encoder.options.keys()):
            raise UserError(f"{encoder.name} has no option {unknown[0]!r:.40}")
        return stream

    def _write_video(self, stream: av.VideoStream, frame: av.VideoFrame | None) -> None:
        for packet in stream.encode(frame):
            messages = [*self._messages.pop((stream.index, packet.pts), ())]
            if packet.is_keyframe and self._format.is_marked:
                messages.append(_unique_message())
            self._write(_with_sei(packet, stream, [*filter(None, messages)]))

    def _write(self, packet: av.Packet[Any]) -> None:
        stream = packet.stream
        seconds = 1 / self._format.rate if stream.type == "video" else Fraction(packet.duration or 0, SAMPLE_RATE)
        self._bitrates.count(self, stream.index, packet.size, float(seconds), packet.is_keyframe)
        self._container.mux_one(packet)


def _unique_message() -> bytes:
    """A random SEI message for a key frame, so that the variants always differ.

    In a black picture the encoder can round the mark away, and the origin refuses variants that are identical.
    """
    # Use hexadecimal digits, because zero bytes could be mistaken for a NAL start code.
    return _UNREGISTERED + secrets.token_hex(8).encode() + b"\x80"


def _with_sei(packet: av.Packet[Any], stream: av.VideoStream, messages: list[bytes]) -> av.Packet[Any]:
    start = SEI_STARTS.get(stream.codec_context.codec.canonical_name)
    if not messages or start is None or not (content := bytes(packet)).startswith((b"\0\0\1", b"\0\0\0\1")):
        return packet
    return _copied(packet, b"".join(start + each for each in messages) + content, stream)


def _copied(packet: av.Packet[Any], content: bytes, stream: Any) -> av.Packet[Any]:
    copy: av.Packet[Any] = av.Packet(content)
    copy.stream, copy.time_base, copy.is_keyframe = stream, packet.time_base, packet.is_keyframe
    copy.pts, copy.dts, copy.duration = packet.pts, packet.dts, packet.duration
    return copy


def _muxer_options(described: Format) -> dict[str, str]:
    seconds, window = described.segment_seconds, described.window_seconds
    # Ask for less than the full duration: FFmpeg cuts at the first key frame after `seg_duration`, and a segment can be
    # one frame short.
    groups = [f"id={at},seg_duration={0.75 * seconds:f},streams={at}" for at in range(len(described.renditions))]
    groups += [f"id={at},streams={at}" for at in range(len(groups), len(groups) + len(described.sounds))]
    options = {
        "seg_duration": f"{seconds:f}",
        "adaptation_sets": " ".join(groups),
        "dash_segment_type": "mp4",
        "hls_playlist": "1",
        "hls_master_name": HLS_DRAFT,
    }
    if window is not None:
        return options | {"window_size": str(max(math.ceil(window / seconds), 3))}
    # See whole_listing.py. The segments go beside the folder of drafts, and none is ever deleted.
    return options | {
        "window_size": str(LISTED_SEGMENTS),
        "extra_window_size": str(1 << 30),
        "init_seg_name": "../init-stream$RepresentationID$.$ext$",
        "media_seg_name": "../chunk-stream$RepresentationID$-$Number%05d$.$ext$",
    }
