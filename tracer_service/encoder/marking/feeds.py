"""Marking each picture once for every variant, encoding it, and putting it among the other tracks' packets."""

from __future__ import annotations

import secrets
from collections.abc import Mapping, Sequence
from fractions import Fraction
from typing import Any, cast

import av
from av.video.frame import PictureType

from tracer_service.encoder.colour import Colour, light_levels
from tracer_service.encoder.marking.destinations import Destination
from tracer_service.encoder.marking.source import Passed, Picture
from tracer_service.encoder.moments import Moments
from tracer_service.errors import UserError
from tracer_service.media.frames import samples_of
from tracer_service.media.picture.mark import REFIT_SECONDS, Marker, Offsets
from tracer_service.media.transport_stream import HEVC, TICKS, Joiner

# Contribution quality, with no picture held back, and key frames only where we ask for them.
_OPTIONS = {"preset": "veryfast", "tune": "zerolatency", "crf": "14", "forced-idr": "1"}
_PARAMETERS = {"libx264": "scenecut=0:aud=1", "libx265": "scenecut=0:open-gop=0:aud=1:log-level=error"}


class MarkedFeeds:
    def __init__(
        self,
        destinations: Sequence[Destination],
        moments: Moments,
        strength: float,
        key: bytes | None,
        options: Mapping[str, str],
    ) -> None:
        self._destinations, self._moments, self._options = destinations, moments, options
        self._key, self._strength = key or secrets.token_bytes(32), strength
        self._joiners = [Joiner() for _ in destinations]
        self._encoders: list[av.VideoCodecContext] = []
        self._setup: object = None
        self._marker: Marker | None = None
        self._offsets: list[Offsets] = []
        # The other tracks' packets that are waiting for their picture, and how many bytes went before them.
        self._held, self._sent_bytes, self._pid = bytearray(), 0, -1
        self._segment: int | None = None
        self._pattern = self._fitted_at = self._frames = 0
        self.segments, self.seconds = 0, 0.0

    def hold(self, passed: Passed) -> None:
        if passed.is_new_connection:
            self.flush()
            self._sent_bytes, self._segment = 0, None
        self._held += passed.packets

    def flush(self) -> None:
        """Send the other tracks on without waiting for a picture."""
        if packets := self._up_to(self._sent_bytes + len(self._held)):
            for destination, joiner in zip(self._destinations, self._joiners, strict=True):
                destination.send(joiner.passed(packets, self._pid), False)

    def add(self, picture: Picture) -> None:
        frame, self._pid = picture.frame, picture.coded.video.pid
        is_new_setup = self._prepare(picture)
        luma, segment = samples_of(frame)[0].copy(), self._moments.segment_of(picture.ticks / TICKS)
        if begins := segment != self._segment:
            self._segment, self._pattern = segment, self._moments.new_pattern(segment, luma)
            self.segments += 1
        if begins or is_new_setup or self._frames - self._fitted_at > REFIT_SECONDS * picture.rate:
            assert self._marker
            [self._offsets], self._fitted_at = self._marker.offsets(self._pattern, luma), self._frames
        # Everything that came before this picture in the input goes before it here, so the clock stays right for it.
        before = self._up_to(picture.coded.place)
        frame.pts, frame.time_base = self._frames, self._encoders[0].time_base
        frame.pict_type = PictureType.I if begins else PictureType.NONE
        outputs = zip(self._destinations, self._joiners, self._encoders, self._offsets, strict=True)
        for destination, joiner, encoder, offsets in outputs:
            # The decoder's own frame is used, because it carries the captions and the order of the fields.
            frame.make_writable()
            offsets.apply(luma, samples_of(frame)[0])
            if len(packets := encoder.encode(frame)) != 1:
                raise UserError("--encoder-option must not add B-frames or look-ahead, which hold pictures back")
            is_key_frame, passed = packets[0].is_keyframe, joiner.passed(before, self._pid)
            destination.send(
                passed + joiner.picture(bytes(packets[0]), picture.ticks, is_key_frame, self._pid), is_key_frame
            )
        self._frames += 1
        self.seconds += float(1 / picture.rate)

    def _up_to(self, place: int) -> bytes:
        count = max(place - self._sent_bytes, 0)
        packets, self._sent_bytes = bytes(self._held[:count]), self._sent_bytes + count
        del self._held[:count]
        return packets

    def _prepare(self, picture: Picture) -> bool:
        """Open new encoders if the pictures' format has changed, and return whether it has."""
        frame, colour = picture.frame, Colour.of(picture.frame)
        name = "libx265" if picture.coded.video.new_type == HEVC else "libx264"
        setup = name, frame.width, frame.height, frame.format.name, colour, picture.pixel_aspect, frame.interlaced_frame
        # A stream may mix progressive pictures into interlaced ones, and an encoder for the latter takes both.
        if self._setup in (setup, (*setup[:-1], True)):
            return False
        self._setup, self._encoders = setup, [self._encoder(name, picture) for _ in self._destinations]
        strength, bits = self._strength * colour.mark_scale, frame.format.components[0].bits
        self._marker = Marker(self._key, strength, [(frame.width, frame.height)], len(self._encoders), bits)
        return True

    def _encoder(self, name: str, picture: Picture) -> av.VideoCodecContext:
        frame, codec = picture.frame, cast(av.VideoCodecContext, av.CodecContext.create(name, "w"))
        codec.width, codec.height, codec.pix_fmt = frame.width, frame.height, frame.format.name
        codec.framerate, codec.time_base, codec.gop_size = picture.rate, 1 / picture.rate, 1 << 20
        codec.sample_aspect_ratio, codec.thread_type = picture.pixel_aspect or Fraction(0), "SLICE"
        for each in ("colorspace", "color_range", "color_primaries", "color_trc"):
            setattr(codec, each, getattr(frame, each))
        own = f"{name.removeprefix('lib')}-params"
        parameters = [_PARAMETERS[name], *light_levels(frame, name), *filter(None, [self._options.get(own)])]
        options: dict[str, Any] = _OPTIONS | ({"flags": "+ildct+ilme"} if frame.interlaced_frame else {})
        if {"b", "qp"} & self._options.keys():
            del options["crf"]
        codec.bit_rate, codec.options = 0, options | dict(self._options) | {own: ":".join(parameters)}
        try:
            codec.open()
        except av.FFmpegError as error:
            raise UserError(f"{name} cannot encode {frame.format.name} with these options: {error.strerror}") from None
        if unknown := sorted(codec.options.keys() & self._options.keys()):
            raise UserError(f"{name} has no option {unknown[0]!r:.40}")
        return codec
