"""Correcting the DASH manifest and the HLS master playlist that FFmpeg drafts."""

import math
import re
from collections import defaultdict
from contextlib import suppress
from dataclasses import dataclass
from fractions import Fraction
from pathlib import Path

import langcodes
import m3u8

from tracer_service.encoder.ladder import Rendition

DASH_DRAFT, HLS_DRAFT = ".ffmpeg.mpd", ".ffmpeg.m3u8"
SOUND_BITRATE = 128_000
# An upper estimate of what MP4's boxes and the origin's padding add to a segment, and to each packet in it.
_SEGMENT_OVERHEAD_BYTES, _PACKET_OVERHEAD_BYTES = 300, 16
_BETWEEN_VIDEO_SETS = re.compile(rb'\t*</AdaptationSet>\s*<AdaptationSet [^>]*contentType="video"[^>]*>\n')


def language_tag(language: str | None) -> str:
    """Convert a track's ISO 639-2 code, such as "ger", to the RFC 5646 tag that manifests use, such as "de"."""
    with suppress(ValueError):
        return langcodes.standardize_tag(language or "und")
    return "und"


@dataclass
class _Segment:
    size: int = _SEGMENT_OVERHEAD_BYTES
    seconds: float = 0


class Bitrates:
    """Each track's bit rates, as HLS defines them. The renditions come first, and then the sound.

    Until a segment exceeds it, a rendition's peak is the limit that the encoder is given.
    """

    def __init__(self, renditions: list[Rendition], segment_seconds: float, has_sound: bool) -> None:
        self._segment_seconds = segment_seconds
        self._averages = [each.bitrate for each in renditions] + [SOUND_BITRATE if has_sound else 0]
        self._peaks = [each.most_bitrate for each in renditions] + [self._averages[-1] * 5 // 4]
        self._totals = [_Segment(0) for _ in self._peaks]
        # For each variant and track, the last whole segment and the one being written.
        self._segments: dict[tuple[object, int], list[_Segment]] = defaultdict(lambda: [_Segment(0), _Segment()])

    def count(self, variant: object, track: int, size: int, seconds: float, is_key_frame: bool) -> None:
        segments = self._segments[variant, track]
        if is_key_frame and segments[1].seconds >= 0.75 * self._segment_seconds:
            self._measure(track, segments[1])
            segments[:] = segments[1], _Segment()
        segments[1].size += size + _PACKET_OVERHEAD_BYTES
        segments[1].seconds += seconds
        self._totals[track].size += size + _PACKET_OVERHEAD_BYTES
        self._totals[track].seconds += seconds

    def finish(self) -> None:
        """Replace the averages that were asked for with the measured ones, as the stream is now a recording."""
        for (_, track), (whole, last) in self._segments.items():
            is_short = last.seconds < 0.5 * self._segment_seconds
            self._measure(track, _Segment(whole.size + last.size, whole.seconds + last.seconds) if is_short else last)
            total = self._totals[track]
            overhead = _SEGMENT_OVERHEAD_BYTES / self._segment_seconds
            self._averages[track] = round(8 * (total.size / max(total.seconds, 1e-3) + overhead))

    def of(self, rendition: int) -> tuple[int, int]:
        """Return the peak and the average of a rendition with its sound."""
        return self._peaks[rendition] + self._peaks[-1], self._averages[rendition] + self._averages[-1]

    @property
    def declared(self) -> tuple[int, ...]:
        return (*self._peaks, *self._averages)

    def _measure(self, track: int, segment: _Segment) -> None:
        self._peaks[track] = max(self._peaks[track], math.ceil(8 * segment.size / max(segment.seconds, 1e-3)))


class Manifests:
    def __init__(self, folder: Path, bitrates: Bitrates, rate: Fraction, language: str | None) -> None:
        self._folder, self._bitrates, self._rate, self._language = folder, bitrates, rate, language_tag(language)
        self._dash_version: object = None
        self._hls_version: object = None

    def update(self) -> None:
        with suppress(FileNotFoundError):
            status = (self._folder / DASH_DRAFT).stat()
            if (version := (status.st_ino, status.st_mtime_ns)) != self._dash_version:
                self._write("manifest.mpd", self._dash())
                self._dash_version = version
            if self._bitrates.declared != self._hls_version:
                self._write("master.m3u8", self._master())
                self._hls_version = self._bitrates.declared

    def _dash(self) -> bytes:
        """Merge the renditions' adaptation sets into one, so that players can switch.

        FFmpeg refuses to put 1280×720 and 854×480 in one set, because rounding makes their aspect ratios differ.
        """
        return _BETWEEN_VIDEO_SETS.sub(b"", (self._folder / DASH_DRAFT).read_bytes())

    def _master(self) -> bytes:
        """Declare the peak bit rate, where FFmpeg gives the average, and add what Apple's authoring rules require."""
        master = m3u8.loads((self._folder / HLS_DRAFT).read_text())
        master.is_independent_segments = True
        for sound in master.media:
            sound.language, sound.autoselect = self._language, "YES"
        for rendition, playlist in enumerate(master.playlists):
            details = playlist.stream_info
            details.bandwidth, details.average_bandwidth = self._bitrates.of(rendition)
            details.frame_rate = round(float(self._rate), 3)
        return str(master.dumps()).encode()

    def _write(self, name: str, content: bytes) -> None:
        (draft := self._folder / ".manifest.new").write_bytes(content)
        draft.replace(self._folder / name)
