"""Scaling each picture to every rendition, marking it, and handing it to the variants."""

from __future__ import annotations

import secrets
from fractions import Fraction
from pathlib import Path
from typing import Any

import av
import numpy as np
from av.video.reformatter import VideoReformatter

from tracer_service.encoder.manifests import Bitrates
from tracer_service.encoder.packaging import Format, Variant
from tracer_service.encoder.timeline import SAMPLE_RATE
from tracer_service.media.frames import planes_of
from tracer_service.media.picture.mark import Marker, Offsets
from tracer_service.media.picture.planes import Image

# Within a long segment, the mark's local strength is adapted to the picture again at this interval.
_REFIT_SECONDS = 1.2


class MarkedLadders:
    def __init__(self, folders: list[Path], described: Format, strength: float, key: bytes | None) -> None:
        self._format = described
        self._sizes = [rendition.size for rendition in described.renditions]
        self._marker = Marker(key or secrets.token_bytes(32), strength, self._sizes, len(folders))
        self._bitrates = Bitrates(described.renditions, described.segment_seconds, described.has_sound)
        self._variants = [Variant(folder, described, self._bitrates) for folder in folders]
        self._scalers = [VideoReformatter() for _ in self._sizes]
        self._offsets: list[list[Offsets]] = []
        self._frames_a_segment = described.rate * Fraction(described.segment_seconds)
        self.segments = self._frames = self._samples = self._fitted_at = 0

    def add_picture(self, frame: av.VideoFrame) -> None:
        # Count frames from the start of the stream, so that 12.5 frames a segment alternates 12 and 13 and never
        # drifts.
        begins_segment = self._frames >= round(self.segments * self._frames_a_segment)
        self.segments += begins_segment
        if begins_segment or self._frames - self._fitted_at > _REFIT_SECONDS * self._format.rate:
            self._offsets, self._fitted_at = self._marker.offsets(self.segments, planes_of(frame).y), self._frames
        for rendition, (size, scaler) in enumerate(zip(self._sizes, self._scalers, strict=True)):
            source = planes_of(scaler.reformat(frame, *size, interpolation="BICUBIC", threads=1))
            for offsets, variant in zip(self._offsets[rendition], self._variants, strict=True):
                marked = av.VideoFrame(*size, "yuv420p")
                target = planes_of(marked)
                offsets.apply(source.y, target.y)
                target.u[:], target.v[:] = source.u, source.v
                variant.add_picture(rendition, marked, self._frames, begins_segment)
        self._frames += 1
        self._update_manifests()

    def add_sound(self, samples: Image) -> None:
        if self._format.has_sound and samples.size:
            self._write_sound(self._variants[0].encode_sound(samples, self._samples))
            self._samples += samples.shape[1]

    def add_silence(self, samples: int) -> None:
        for start in range(0, samples, SAMPLE_RATE):
            self.add_sound(np.zeros((2, min(samples - start, SAMPLE_RATE)), np.float32))

    def close(self) -> None:
        if self._format.has_sound:
            self._write_sound(self._variants[0].encode_sound(None, self._samples))
        for variant in self._variants:
            variant.close()
        self._bitrates.finish()
        self._update_manifests()

    def _update_manifests(self) -> None:
        for variant in self._variants:
            variant.update_manifests()

    def _write_sound(self, packets: list[av.Packet[Any]]) -> None:
        for packet in packets:
            for variant in self._variants:
                variant.add_sound(packet)
        self._update_manifests()
