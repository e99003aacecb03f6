"""Adding to a track and trimming it, so that its manifest obeys RFC 8216 from one reload to the next.

1. Sequence numbers have no holes: a lost segment is listed as a gap.
2. The first listed number and the discontinuity count never fall, and the header never changes.
3. A playlist that drops segments still lists three target durations. Dropped files are kept for one more window.
4. A file name is never reused for different content.
"""

import math
import posixpath
from dataclasses import replace
from statistics import median

from tracer_service.media.manifests.listing import Address, Header, Piece
from tracer_service.origin.core.offers import Offer
from tracer_service.origin.core.paths import is_later, prefixed, resolved
from tracer_service.origin.core.state import Entry, Run, State, Track

EVENT, _VOD = "#EXT-X-PLAYLIST-TYPE:EVENT", "#EXT-X-PLAYLIST-TYPE:VOD"
# After an outage of more segments than this, the manifest lists no gaps and starts again from the new segment.
_MOST_GAPS = 1000


def path_of(track: Track, run: Run, address: Address) -> str:
    """Return the path under which a file is published.

    A byte range becomes a file of its own, so that each variant can be padded and cached separately.
    """
    stem, ending = posixpath.splitext(resolved(track.manifest, address.uri))
    span = f"-{address.span[0]}-{address.span[1]}" if address.span else ""
    return prefixed(f"{stem}{span}{ending}", run.prefix)


def drafted(state: State, track: Track, offer: Offer, piece: Piece, sequence: int) -> Entry:
    """Return the piece's entry, with the fields that come from the manifests. The sink fills in the rest."""
    run = state.runs[-1]
    path, highest = path_of(track, run, piece.address), track.highest_names.get(_kind(piece))
    # A name that sorts after the highest one so far must be new. Any other name may be a repeat, so start renaming.
    if track.format == "HLS" and highest and track.last_in(run.number) and not is_later(path, highest):
        run.renames = True
    if track.format == "HLS" and run.renames:
        path = prefixed(path, f"s{sequence}-" if piece.part is None else f"s{sequence}.{piece.part}-")
    return Entry(
        path=path,
        run=run.number,
        ordinal=piece.ordinal,
        part=piece.part,
        sequence=sequence,
        seconds=piece.seconds,
        independent=piece.independent,
        timeline=_timeline(state, track, offer, piece),
        clock=piece.clock,
        tags=piece.tags,
        ticks=piece.ticks,
    )


def add(track: Track, entry: Entry, offer: Offer) -> list[Entry]:
    """Append the entry to the track, after a gap entry for each missing number. Return all that was appended."""
    added = [*_gaps(track, entry, offer), entry]
    last = track.entries[-1] if track.entries else None
    if not last or added[0].sequence > last.sequence + 1:
        track.first_listed = entry.sequence
        if track.header:
            track.header = replace(track.header, tags=tuple(tag for tag in track.header.tags if tag != EVENT))
    if not track.last_in(entry.run):
        track.highest_names, track.first_ordinal = {}, entry.ordinal
    track.entries += added
    track.highest_names[_kind(entry)] = entry.path
    # A playlist may only be appended to, so a new date range goes before the next new segment.
    if not last or entry.sequence > last.sequence:
        track.dateranges |= {line: entry.sequence for line in offer.listing.dateranges if line not in track.dateranges}
    return added


def follow_window(track: Track, lead: Offer) -> None:
    """Set the header if it is not yet set, and move our window so that it lists as many segments as the packager's."""
    if track.format == "HLS" and track.header is None:
        track.header = _header(track, lead)
    if lead.first > track.first_ordinal:
        track.window = max(track.window or 0, lead.count, 1)
    if track.window and not (track.header and EVENT in track.header.tags):
        newest, needed = track.entries[-1], 3.0 * track.header.target if track.header else 0
        first_listed = newest.sequence - track.window + (newest.part is None)
        for entry in reversed(track.entries):
            if needed <= 0.001:
                break
            needed -= listed_seconds(track, entry) if entry.part is None else 0
            first_listed = min(first_listed, entry.sequence)
        track.first_listed = max(track.first_listed, first_listed)
    still = set(lead.listing.dateranges)
    track.dateranges = {line: at for line, at in track.dateranges.items() if at >= track.first_listed or line in still}


def listed_seconds(track: Track, entry: Entry) -> float:
    """Return the duration to write in the playlist.

    It is capped, because no duration may exceed the target duration, which cannot change. Players use the media's own
    timestamps, so the cap is harmless.
    """
    if not track.header:
        return entry.seconds
    return min(entry.seconds, track.header.target + 0.499 if entry.part is None else track.header.part_target)


def expire(track: Track, kept_segments: float, spare_windows: int = 1) -> list[Entry]:
    """Remove and return the entries whose files are no longer needed."""
    if not track.entries:
        return []
    after = track.entries[-1].sequence + 1
    oldest = min(track.first_listed - spare_windows * (after - track.first_listed), math.ceil(after - kept_segments))
    expired = track.entries[: track.index(oldest)]
    del track.entries[: len(expired)]
    return expired


def _kind(piece: Piece | Entry) -> str:
    return "segment" if piece.part is None else "part"


def _header(track: Track, lead: Offer) -> Header:
    theirs, entries = lead.listing.header, track.listed()
    longest = max((each.seconds for each in entries if each.part is None), default=0)
    target = max(math.floor(longest + 0.5), 1, 0 if lead.per_segment else theirs.target)
    parts = [each.seconds for each in entries if each.part is not None]
    part_target = 0 if lead.per_segment else max([theirs.part_target, *parts])
    version = max(theirs.version, 6 if entries[0].init or entries[0].key_lines else 3)
    # A VOD playlist must never change, but ours grows until the track ends. So call it an EVENT playlist.
    tags = tuple(EVENT if tag == _VOD and not track.ended else tag for tag in theirs.tags)
    return Header(version, target, part_target, tags)


def _timeline(state: State, track: Track, offer: Offer, piece: Piece) -> int:
    """Return the piece's discontinuity sequence number in our playlist."""
    run = state.runs[-1]
    theirs = piece.timeline + run.timeline_offset
    if last := track.last_in(run.number):
        # The packager's own count falls if it drops a discontinuity without raising EXT-X-DISCONTINUITY-SEQUENCE.
        count = sum(last.ordinal < ordinal <= piece.ordinal for ordinal in offer.discontinuities)
        return max(last.timeline + count, min(theirs, last.timeline + piece.ordinal - last.ordinal))
    return max(theirs, track.entries[-1].timeline + 1 if track.entries else 0)


def _gaps(track: Track, entry: Entry, offer: Offer) -> list[Entry]:
    if not track.entries:
        return []
    last = track.entries[-1]
    missing = range(last.sequence + (last.part is None), entry.sequence)
    if not 0 < len(missing) <= _MOST_GAPS:
        return []
    if last.ticks and entry.ticks and last.run == entry.run and entry.ticks[0] - sum(last.ticks) < len(missing):
        # The DASH timeline continues without a hole, so there is no time to give to the gaps.
        return []
    usual = median([each.seconds for each in track.entries[-20:] if each.part is None] or [entry.seconds])
    listed = {each.ordinal: each for each in offer.segments} if last.run == entry.run else {}
    start = sum(last.ticks) if last.ticks else 0
    length = (entry.ticks[0] - start) // len(missing) if entry.ticks else 0
    if last.ticks and last.run != entry.run:
        length = last.ticks[1]
    gaps = []
    for index, sequence in enumerate(missing):
        ordinal = last.ordinal + sequence - last.sequence
        # Numbers that were skipped to agree with another origin have no ordinal of their own.
        ordinal = last.ordinal if last.run == entry.run and ordinal >= entry.ordinal else ordinal
        piece = listed.get(ordinal) if ordinal > last.ordinal else None
        gaps.append(
            Entry(
                path=posixpath.join(posixpath.dirname(last.path), f"gap-{sequence}{posixpath.splitext(last.path)[1]}"),
                run=last.run,
                ordinal=ordinal,
                sequence=sequence,
                gap=True,
                seconds=piece.seconds if piece else usual,
                init=last.init,
                key_lines=last.key_lines,
                key_files=last.key_files,
                timeline=last.timeline,
                tags=tuple(tag for tag in piece.tags if tag != "#EXT-X-GAP") if piece else (),
                ticks=last.ticks and (start + index * length, length),
            )
        )
    return gaps
