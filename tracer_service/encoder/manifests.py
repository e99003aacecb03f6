"""Correcting the DASH manifest and the HLS master playlist that FFmpeg drafts."""

import math
import re
import shutil
from collections import defaultdict
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from fractions import Fraction
from pathlib import Path

import langcodes
import m3u8

from tracer_service.encoder.captions import Captions
from tracer_service.encoder.colour import Colour
from tracer_service.encoder.ladder import Rendition
from tracer_service.encoder.tracks import SoundFormat
from tracer_service.encoder.whole_listing import WholeListing

DASH_DRAFT, HLS_DRAFT = ".ffmpeg.mpd", ".ffmpeg.m3u8"
# An upper estimate of what MP4's boxes and the origin's padding add to a segment, and to each packet in it.
_SEGMENT_OVERHEAD_BYTES, _PACKET_OVERHEAD_BYTES = 300, 16
_BETWEEN_VIDEO_SETS = re.compile(r'\t*</AdaptationSet>\s*<AdaptationSet [^>]*contentType="video"[^>]*>\n')
_VIDEO_SET = re.compile(r'<AdaptationSet [^>]*contentType="video"[^>]*>\n')
_CAPTION_GROUP = "captions"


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
    """Each track's bit rates, as HLS defines them. The renditions come first, and then the sounds.

    Until a segment exceeds it, a rendition's peak is the limit that the encoder is given.
    """

    def __init__(self, renditions: list[Rendition], segment_seconds: float, sounds: Sequence[SoundFormat]) -> None:
        self._segment_seconds, self._sounds = segment_seconds, slice(len(renditions), None)
        self._averages = [each.bitrate for each in renditions] + [each.bitrate for each in sounds]
        self._peaks = [each.most_bitrate for each in renditions] + [each.bitrate * 5 // 4 for each in sounds]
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
        """Return the peak and the average of a rendition with the largest sound."""
        peak, average = (each[rendition] + max(each[self._sounds], default=0) for each in (self._peaks, self._averages))
        return peak, average

    @property
    def declared(self) -> tuple[int, ...]:
        return (*self._peaks, *self._averages)

    def _measure(self, track: int, segment: _Segment) -> None:
        self._peaks[track] = max(self._peaks[track], math.ceil(8 * segment.size / max(segment.seconds, 1e-3)))


class Manifests:
    def __init__(
        self,
        folder: Path,
        drafts: Path,
        bitrates: Bitrates,
        rate: Fraction,
        sounds: Sequence[SoundFormat],
        colour: Colour,
        captions: Captions,
    ) -> None:
        """FFmpeg writes into `drafts`. If that is not `folder`, the manifests are written only at the end."""
        self._folder, self._drafts, self._bitrates, self._rate = folder, drafts, bitrates, rate
        self._sounds, self._colour, self._captions = sounds, colour, captions
        self._whole = WholeListing(drafts) if drafts != folder else None
        self._dash_version: object = None
        self._hls_version: object = None

    def update(self, is_last: bool) -> None:
        with suppress(FileNotFoundError):
            status, declared = (
                (self._drafts / DASH_DRAFT).stat(),
                (self._bitrates.declared, len(self._captions.services)),
            )
            if (version := (status.st_ino, status.st_mtime_ns)) != self._dash_version or is_last:
                self._take_draft((self._drafts / DASH_DRAFT).read_text(), is_last)
                self._dash_version = version
            if declared != self._hls_version and (is_last or not self._whole):
                self._write("master.m3u8", self._master())
                self._hls_version = declared
        if is_last and self._whole:
            shutil.rmtree(self._drafts)

    def _take_draft(self, draft: str, is_last: bool) -> None:
        if not self._whole:
            return self._write("manifest.mpd", self._dash(draft))
        self._whole.note(draft)
        if is_last:
            for name, text in (
                self._whole.playlists() | {"manifest.mpd": self._dash(self._whole.manifest(draft))}
            ).items():
                self._write(name, text)

    def _dash(self, draft: str) -> str:
        """Merge the renditions' adaptation sets into one, so that players can switch, and describe HDR and captions.

        FFmpeg refuses to put 1280×720 and 854×480 in one set, because rounding makes their aspect ratios differ.
        """
        colour, lines = self._colour, []
        codes = {
            "ColourPrimaries": colour.primaries,
            "TransferCharacteristics": colour.transfer,
            "MatrixCoefficients": colour.matrix,
        }
        for name, code in codes.items() if colour.hdr else ():
            lines.append(f'<SupplementalProperty schemeIdUri="urn:mpeg:mpegB:cicp:{name}" value="{code}"/>\n')
        language, services = self._caption_language, sorted(self._captions.services)
        if channels := ";".join(f"{each}={language}" for each in services if each.startswith("CC")):
            lines.append(f'<Accessibility schemeIdUri="urn:scte:dash:cc:cea-608:2015" value="{channels}"/>\n')
        if "SERVICE1" in services:
            lines.append(f'<Accessibility schemeIdUri="urn:scte:dash:cc:cea-708:2015" value="1=lang:{language}"/>\n')
        return _VIDEO_SET.sub(lambda opening: opening[0] + "".join(lines), _BETWEEN_VIDEO_SETS.sub("", draft))

    @property
    def _caption_language(self) -> str:
        """Captions do not name their language, so take the main sound's."""
        return language_tag(self._sounds[0].language if self._sounds else None)

    def _master(self) -> str:
        """Declare the peak bit rate, where FFmpeg gives the average, and add what Apple's authoring rules require."""
        master = m3u8.loads((self._drafts / HLS_DRAFT).read_text())
        master.is_independent_segments = True
        for at, (media, sound) in enumerate(zip(master.media, self._sounds, strict=False)):
            media.language, media.autoselect = language_tag(sound.language), "NO" if sound.is_extra and at else "YES"
            media.channels = "6" if sound.is_surround else "2"
            media.name = f"{at + 1}: {sound}" if len(self._sounds) > 1 else media.name
        for service in sorted(self._captions.services):
            naming = {"group_id": _CAPTION_GROUP, "name": service, "language": self._caption_language}
            master.add_media(m3u8.Media(type="CLOSED-CAPTIONS", instream_id=service, autoselect="YES", **naming))
        for rendition, playlist in enumerate(master.playlists):
            details = playlist.stream_info
            details.bandwidth, details.average_bandwidth = self._bitrates.of(rendition)
            details.frame_rate, details.video_range = round(float(self._rate), 3), self._colour.hdr
            details.closed_captions = f'"{_CAPTION_GROUP}"' if self._captions.services else None
        return str(master.dumps())

    def _write(self, name: str, text: str) -> None:
        (draft := self._folder / ".manifest.new").write_text(text)
        draft.replace(self._folder / name)
