"""Writing the playlists that viewers get."""

from collections import deque
from collections.abc import Mapping, Sequence
from itertools import groupby

from tracer_service.media.manifests.hls import FIRST_SEGMENT, Master
from tracer_service.origin.core.ledger import listed_seconds
from tracer_service.origin.core.paths import relative
from tracer_service.origin.core.state import Entry, Track

_SEGMENTS_WITH_PARTS = 4
_STREAM, _MEDIA = "EXT-X-STREAM-INF", "EXT-X-MEDIA"
# I-frame playlists would show one variant to every viewer, and we may rename the keys that EXT-X-SESSION-KEY names.
_LEFT_OUT = ("EXTM3U", "EXT-X-I-FRAME-STREAM-INF", "EXT-X-SESSION-KEY")
_AT_MOST_ONCE = ("EXT-X-VERSION", "EXT-X-INDEPENDENT-SEGMENTS", "EXT-X-START")


def master(
    variants: Sequence[Master], addresses: Mapping[str, str | None], measured: Mapping[str, int]
) -> bytes | None:
    """Rewrite the first variant's master playlist. Return None if no stream is left.

    `addresses` has our URI for each media playlist, or None to leave it out. `measured` has the bit rates of those for
    which the packager gives none.
    """
    tags = [(tag, uri) for tag, uri in variants[0].tags if tag.name not in _LEFT_OUT and (not uri or addresses[uri])]
    groups = {(tag.get("TYPE"), tag.get("GROUP-ID")) for tag, _ in tags if tag.name == _MEDIA}
    lines, seen = list[str | None](["#EXTM3U"]), set()
    for tag, uri in tags:
        if tag.name == _STREAM:
            changes: dict[str, object] = {
                kind: None
                for kind in ("AUDIO", "VIDEO", "SUBTITLES", "CLOSED-CAPTIONS")
                if (kind, tag.get(kind)) not in groups and tag.attributes.get(kind) != "NONE"
            }
            # Each segment is padded to the size of its larger variant, so the higher of the variants' rates applies.
            # A playlist that is listed with several audio groups has a rate for each.
            alike = [t for each in variants for t, at in each.tags if at == uri and t.get("AUDIO") == tag.get("AUDIO")]
            peak, average = (max(int(t.get(name) or 0) for t in alike) for name in ("BANDWIDTH", "AVERAGE-BANDWIDTH"))
            changes |= {"BANDWIDTH": peak or average or measured.get(uri, 1), "AVERAGE-BANDWIDTH": average or None}
            lines += [tag.line(**changes), addresses[uri]]
        elif tag.name == _MEDIA:
            name = tag.get("NAME") or tag.get("LANGUAGE") or tag.get("GROUP-ID")
            lines.append(tag.line(NAME=f'"{name}"', URI=f'"{addresses[uri]}"' if uri else None))
        elif tag.name not in _AT_MOST_ONCE or tag.name not in seen:
            lines.append(tag.line())
        seen.add(tag.name)
    return "".join(f"{line}\n" for line in lines if line).encode() if _STREAM in seen else None


class MediaPlaylist:
    """Writes one media playlist.

    The text of older segments is cached, so that a six-hour playlist stays cheap to write.
    """

    def __init__(self, track: Track) -> None:
        self._track = track
        # The text of consecutive segments, up to but not including `_next`.
        self._settled: deque[str] = deque()
        self._next = 0

    def text(self) -> bytes:
        track = self._track
        first, newest = track.first_listed, track.entries[-1].sequence
        while self._settled and self._next - len(self._settled) <= first:
            self._settled.popleft()
        self._next = max(self._next, first + 1)
        recent = max(newest + 1 - _SEGMENTS_WITH_PARTS, self._next)
        self._settled += self._segments(self._next, recent)
        self._next = recent
        segments = [*self._segments(first, first + 1), *self._settled, *self._segments(recent, newest + 1)]
        return "".join([self._header(), *segments, "#EXT-X-ENDLIST\n" if track.ended else ""]).encode()

    def _header(self) -> str:
        track = self._track
        header, first = track.header, track.entries[track.index(track.first_listed)]
        assert header
        version = max(header.version, 6 if track.entries[-1].init else 0)
        lines = ["#EXTM3U", f"#EXT-X-VERSION:{version}", f"#EXT-X-TARGETDURATION:{header.target}", *header.tags]
        lines += [f"#EXT-X-MEDIA-SEQUENCE:{first.sequence}", f"#EXT-X-DISCONTINUITY-SEQUENCE:{first.timeline}"]
        if track.video:
            lines.append(f"{FIRST_SEGMENT}{first.sequence}")
        if header.part_target:
            # The edge serves plain files and cannot do blocking reloads, so players poll and need a longer hold-back.
            lines.append(f"#EXT-X-SERVER-CONTROL:PART-HOLD-BACK={4 * header.part_target:.3f}")
            lines.append(f"#EXT-X-PART-INF:PART-TARGET={header.part_target:.5f}")
        elif header.target == 1:
            # Three target durations is the standard's default. Without the tag, Shaka Player stays three segments
            # behind, which is too close if they are shorter than the least target duration.
            lines.append("#EXT-X-SERVER-CONTROL:HOLD-BACK=3.0")
        # A playlist may have a date range only if it has a date.
        lines += [line for line, sequence in track.dateranges.items() if sequence < first.sequence and first.clock]
        return "\n".join([*lines, ""])

    def _segments(self, start: int, stop: int) -> list[str]:
        track, texts = self._track, []
        at, newest = track.index(start), track.entries[-1].sequence
        before = track.entries[at - 1] if start > track.first_listed else None
        for sequence, group in groupby(track.entries[at : track.index(stop)], lambda entry: entry.sequence):
            pieces = list(group)
            lines = [line for line, precedes in track.dateranges.items() if precedes == sequence and pieces[0].clock]
            lines += _changes(track.manifest, before, pieces[0])
            lines += _lines(track, pieces, newest - sequence < _SEGMENTS_WITH_PARTS)
            texts.append("\n".join([*lines, ""]))
            before = pieces[0]
        return texts


def _changes(manifest: str, before: Entry | None, entry: Entry) -> list[str]:
    lines = ["#EXT-X-DISCONTINUITY"] * (entry.timeline - before.timeline if before else 0)
    keys = before.key_lines if before else ()
    new_init = entry.init and entry.init != (before and before.init)
    # Init segments are published unencrypted, so cancel the current key first. Players would otherwise apply it to
    # them.
    if keys and (new_init or not entry.key_lines):
        lines.append("#EXT-X-KEY:METHOD=NONE")
    if entry.init and new_init:
        lines.append(f'#EXT-X-MAP:URI="{relative(manifest, entry.init)}"')
    if new_init or entry.key_lines != keys:
        lines += entry.key_lines
    return lines + ([f"#EXT-X-PROGRAM-DATE-TIME:{entry.clock}"] if entry.clock else [])


def _lines(track: Track, pieces: list[Entry], with_parts: bool) -> list[str]:
    whole = pieces[-1] if pieces[-1].part is None else None
    parts, lines = pieces[:-1] if whole else pieces, list(pieces[-1].tags if whole else pieces[0].tags)
    complete = [each.part for each in parts] == list(range(len(parts))) and track.header and track.header.part_target
    if with_parts and complete and (not whole or sum(each.seconds for each in parts) > 0.95 * whole.seconds):
        for each in parts:
            uri, independent = relative(track.manifest, each.path), ",INDEPENDENT=YES" if each.independent else ""
            lines.append(f'#EXT-X-PART:DURATION={listed_seconds(track, each):.5f},URI="{uri}"{independent}')
    if whole:
        if whole.gap:
            lines.append("#EXT-X-GAP")
        lines += [f"#EXTINF:{listed_seconds(track, whole):.6f},", relative(track.manifest, whole.path)]
    return lines
