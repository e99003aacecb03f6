"""Writing the playlists that viewers get."""

import math
import posixpath
import re
from itertools import groupby
from urllib.parse import quote

from tracer_service.delivery.manifests.hls import FIRST_SEGMENT, Master
from tracer_service.delivery.origin.state import Entry, Track

_SEGMENTS_WITH_PARTS = 4


def relative(manifest: str, path: str) -> str:
    return quote(posixpath.relpath(path, posixpath.dirname(manifest) or "."), safe="/=(),~+$")


def master(playlist: Master) -> bytes:
    """Without I-frame playlists, and without hints of keys, whose names may change."""
    return re.sub(r"(?m)^#EXT-X-(I-FRAME-STREAM-INF|SESSION-KEY).*\n?", "", playlist.text).encode()


def media(track: Track) -> bytes:
    entries = track.listed()
    first, parts = entries[0], [entry.seconds for entry in track.entries if entry.part is not None]
    target = max(math.floor(max(entry.seconds for entry in track.entries) + 0.5), 1)
    lines = [
        "#EXTM3U",
        f"#EXT-X-VERSION:{6 if first.init or first.key_lines else 3}",
        f"#EXT-X-TARGETDURATION:{target}",
    ]
    lines += [f"#EXT-X-MEDIA-SEQUENCE:{first.sequence}", f"#EXT-X-DISCONTINUITY-SEQUENCE:{first.timeline}"]
    if track.video:
        lines.append(f"{FIRST_SEGMENT}{first.sequence}")
    if parts:
        # Files on a disk cannot block a reload, so players poll.
        lines.append(f"#EXT-X-SERVER-CONTROL:PART-HOLD-BACK={4 * max(parts):.3f}")
        lines.append(f"#EXT-X-PART-INF:PART-TARGET={max(parts):.5f}")
    segments, before = [list(group) for _, group in groupby(entries, lambda entry: entry.sequence)], None
    for index, pieces in enumerate(segments, -len(segments)):
        lines += _changes(track.manifest, before, pieces[0]) + _lines(track, pieces, -index <= _SEGMENTS_WITH_PARTS)
        before = pieces[0]
    return "\n".join([*lines, *["#EXT-X-ENDLIST"] * track.ended, ""]).encode()


def _changes(manifest: str, before: Entry | None, entry: Entry) -> list[str]:
    lines = ["#EXT-X-DISCONTINUITY"] * (entry.timeline - before.timeline if before else 0)
    keys = before.key_lines if before else []
    new_init = entry.init and entry.init != (before and before.init)
    # A key in force would be taken to cover the init segment too.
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
    complete = [each.part for each in parts] == list(range(len(parts)))
    if with_parts and complete and (not whole or sum(each.seconds for each in parts) > 0.95 * whole.seconds):
        for each in parts:
            uri, independent = relative(track.manifest, each.path), ",INDEPENDENT=YES" * each.independent
            lines.append(f'#EXT-X-PART:DURATION={each.seconds:.5f},URI="{uri}"{independent}')
    return lines + ([f"#EXTINF:{whole.seconds:.6f},", relative(track.manifest, whole.path)] if whole else [])
