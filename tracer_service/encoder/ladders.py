"""Scaling each picture to every rendition, marking it, and handing it to the variants."""

from __future__ import annotations

import secrets
from fractions import Fraction
from pathlib import Path
from typing import Any

import av
import numpy as np
from av.video.reformatter import VideoReformatter

from tracer_service.encoder.captions import Captions
from tracer_service.encoder.manifests import Bitrates
from tracer_service.encoder.moments import Moments
from tracer_service.encoder.packaging import Format, Variant
from tracer_service.encoder.timeline import SAMPLE_RATE
from tracer_service.media.frames import samples_of
from tracer_service.media.picture.mark import REFIT_SECONDS, Marker, Offsets
from tracer_service.media.picture.planes import Image
from tracer_service.media.source_time import message as time_label


class MarkedLadders:
    def __init__(
        self, folders: list[Path], described: Format, strength: float, key: bytes | None, moments: Moments | None
    ) -> None:
        """Without `moments`, segments and patterns are counted from the first picture."""
        self._format, self._moments, self.captions = described, moments, Captions()
        self._sizes, colour = [rendition.size for rendition in described.renditions], described.colour
        bits = 10 if colour.hdr else 8
        self._marker = Marker(
            key or secrets.token_bytes(32), strength * colour.mark_scale, self._sizes, len(folders), bits
        )
        self._bitrates = Bitrates(described.renditions, described.segment_seconds, described.sounds)
        self._variants = [Variant(folder, described, self._bitrates, self.captions) for folder in folders]
        self._scalers = [VideoReformatter() for _ in self._sizes]
        self._offsets: list[list[Offsets]] = []
        self._frames_a_segment = described.rate * Fraction(described.segment_seconds)
        self._samples = [0] * len(described.sounds)
        self.segments = self.frames = self._fitted_at = self._pattern = 0
        # The latest picture's time in the source, and its segment by that time.
        self._time, self._segment = 0.0, -1

    def add_picture(self, frame: av.VideoFrame, source_time: float | None) -> None:
        luma, messages = samples_of(frame)[0], [self.captions.next_message()]
        begins_segment = self._begins_segment(luma, source_time)
        if begins_segment and self._moments:
            messages.append(time_label(self._time))
        if begins_segment or self.frames - self._fitted_at > REFIT_SECONDS * self._format.rate:
            self._offsets, self._fitted_at = self._marker.offsets(self._pattern, luma), self.frames
        for rendition, (size, scaler) in enumerate(zip(self._sizes, self._scalers, strict=True)):
            source = samples_of(scaler.reformat(frame, *size, interpolation="BICUBIC", threads=1))
            for offsets, variant in zip(self._offsets[rendition], self._variants, strict=True):
                marked = av.VideoFrame(*size, self._format.colour.pixel_format)
                target = samples_of(marked)
                offsets.apply(source.y, target.y)
                target.u[:], target.v[:] = source.u, source.v
                variant.add_picture(rendition, marked, self.frames, begins_segment, messages)
        self.frames += 1
        self._update_manifests()

    def add_sound(self, track: int, samples: Image) -> None:
        if samples.size:
            self._write_sound(track, self._variants[0].encode_sound(track, samples, self._samples[track]))
            self._samples[track] += samples.shape[1]

    def add_silence(self, track: int, samples: int) -> None:
        channels = av.AudioLayout(self._format.sounds[track].layout).nb_channels
        for start in range(0, samples, SAMPLE_RATE):
            self.add_sound(track, np.zeros((channels, min(samples - start, SAMPLE_RATE)), np.float32))

    def close(self) -> None:
        for track, position in enumerate(self._samples):
            self._write_sound(track, self._variants[0].encode_sound(track, None, position))
        for variant in self._variants:
            variant.close()
        self._bitrates.finish()
        self._update_manifests(is_last=True)

    def _begins_segment(self, luma: Image, source_time: float | None) -> bool:
        """If this picture begins a segment, count it and choose its pattern."""
        self._time = self._time + float(1 / self._format.rate) if source_time is None else source_time
        if not self._moments:
            # Count from the start of the stream, so that 12.5 frames a segment alternates 12 and 13 and never drifts.
            if self.frames < round(self.segments * self._frames_a_segment):
                return False
            self._pattern = self.segments + 1
        elif (segment := self._moments.segment_of(self._time)) == self._segment:
            return False
        else:
            self._segment, self._pattern = segment, self._moments.new_pattern(segment, luma)
        self.segments += 1
        return True

    def _update_manifests(self, is_last: bool = False) -> None:
        for variant in self._variants:
            variant.update_manifests(is_last)

    def _write_sound(self, track: int, packets: list[av.Packet[Any]]) -> None:
        for packet in packets:
            for variant in self._variants:
                variant.add_sound(track, packet)
        self._update_manifests()
