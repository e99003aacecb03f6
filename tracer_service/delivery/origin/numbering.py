"""Giving each moment one segment number, in every rendition and format.

Renditions of one format are taken to share their packager's numbers. Formats do not, so they are lined up.
"""

import math
import re
from dataclasses import replace
from statistics import median

from tracer_service.delivery.manifests.listing import Format, Piece
from tracer_service.delivery.origin.offers import Offer
from tracer_service.delivery.origin.packager import resolved
from tracer_service.delivery.origin.state import Run, State

_TOLERANCE = 0.1
# A packager's first segment may be short, so it takes this many to be sure of a wrong duration.
_SAMPLE = 3
_MOST_LAG = 10


class NotYet(ValueError):
    """The next look may settle it. The message is the error if that takes too long."""


def begin_run(state: State, video: list[Offer], is_final: bool) -> Run:
    lead = [offer for offer in video if offer.listing.format == video[0].listing.format]
    per_segment = _parts_per_segment(lead[0], state.segment_seconds, is_final)
    counted = [in_code_segments(offer, per_segment).listing.pieces for offer in lead]
    if not all(counted):
        raise NotYet("a rendition lists no parts")
    first = max(pieces[0].ordinal for pieces in counted)
    if not state.runs and first > min(pieces[-1].ordinal for pieces in counted):
        ranges = (
            f"{offer.variant} {offer.path} has {each[0].ordinal} to {each[-1].ordinal}"
            for offer, each in zip(lead, counted, strict=True)
        )
        raise NotYet(f"the variants do not line up: {', '.join(ranges)}")
    before = state.runs[-1] if state.runs else None
    number = state.run_count + 1
    published = [track.entries[-1] for track in state.tracks.values() if track.entries]
    timeline = max((entry.timeline for entry in published), default=-1) + 1
    keeps_names = number == 1 or (before and not before.prefix and _names_go_on(state, video))
    return Run(
        number=number,
        first_segment=state.next_segment,
        prefix="" if keeps_names else f"r{number}-",
        offsets={lead[0].listing.format: state.next_segment - first},
        timeline_offset=timeline - min(offer.listing.pieces[0].timeline for offer in lead),
        parts_per_segment=per_segment,
    )


def in_code_segments(offer: Offer, per_segment: int | None) -> Offer:
    """Where parts are the code's segments, each becomes a segment: no viewer could be served a whole one."""
    parts = [piece for piece in offer.listing.pieces if piece.part is not None]
    if not per_segment or offer.listing.format != "HLS":
        return offer
    if not all(each.independent and (each.part or 0) < per_segment for each in parts):
        raise ValueError(
            f"{offer.path}: parts can be the code's segments only if each starts with a key frame (INDEPENDENT=YES), "
            f"and no segment has more than the first one's {per_segment}"
        )
    return offer.with_pieces(
        [replace(each, ordinal=each.ordinal * per_segment + (each.part or 0), part=None) for each in parts]
    )


def offset_of(kind: Format, run: Run, video: list[Offer], settled_within: float) -> int | None:
    """For the run's second format. None if the manifests are between two moments just now."""
    ours = [offer for offer in video if offer.listing.format == kind]
    theirs = [offer for offer in video if offer.listing.format != kind and offer.listing.segments]
    if not theirs or not all(offer.listing.segments for offer in ours):
        return None
    known = run.offsets[theirs[0].listing.format]
    files = {_file(offer, piece): piece.ordinal for offer in theirs for piece in offer.listing.segments}
    for offer in ours:
        for piece in offer.listing.segments:
            if _file(offer, piece) in files:
                return known + files[_file(offer, piece)] - piece.ordinal
    newest = [max(group, key=lambda offer: offer.listing.segments[-1].ordinal) for group in (theirs, ours)]
    if all(offer.listing.pieces[0].ordinal == 0 for offer in newest):
        return known
    # A packager writes one moment's manifests together.
    apart = abs(newest[0].manifest.written - newest[1].manifest.written)
    if apart > settled_within and not all(offer.listing.ended for offer in newest):
        return None
    return known + newest[0].listing.segments[-1].ordinal - newest[1].listing.segments[-1].ordinal


def check_rendition(offer: Offer, others: list[Offer], segment_seconds: float, is_final: bool) -> None:
    """Before a video track's first segment of a run."""
    _check_duration(offer, offer.listing.segments, segment_seconds, is_final)
    siblings = [each for each in others if (each.variant, each.listing.format) == (offer.variant, offer.listing.format)]
    last, slowest = offer.listing.pieces[-1].ordinal, min(siblings, key=lambda each: each.listing.pieces[-1].ordinal)
    if offer.listing.pieces[0].ordinal > slowest.listing.pieces[-1].ordinal + _MOST_LAG:
        raise ValueError(
            f"the renditions do not line up: {offer.path} is at {last} and {slowest.path} at "
            f"{slowest.listing.pieces[-1].ordinal}; number them alike, and delete any playlist that is left over"
        )


def _names_go_on(state: State, video: list[Offer]) -> bool:
    """Whether a restarted packager counts on in its files' names, so that none comes twice."""

    def counter(name: str) -> int:
        found = re.search(r"(\d+)\.\w+$", name)
        return int(found[1]) if found else -1

    firsts = [(state.tracks[offer.track_id].entries, offer.listing.pieces[0].address) for offer in video]
    return all(used and not first.span and counter(first.uri) > counter(used[-1].path) for used, first in firsts)


def _file(offer: Offer, piece: Piece) -> tuple[str, tuple[int, int] | None]:
    return resolved(offer.path, piece.address.uri), piece.address.span


def _parts_per_segment(offer: Offer, segment_seconds: float, is_final: bool) -> int | None:
    parts, segments = [each for each in offer.listing.pieces if each.part is not None], offer.listing.segments
    if not parts or not segments or _fits(segments, segment_seconds) or not _fits(parts, segment_seconds):
        _check_duration(offer, segments, segment_seconds, is_final)
        return None
    return round(max(each.seconds for each in segments) / median(each.seconds for each in parts))


def _fits(pieces: list[Piece], segment_seconds: float) -> bool:
    return math.isclose(_usual(pieces), segment_seconds, rel_tol=_TOLERANCE)


def _usual(pieces: list[Piece]) -> float:
    # The last may have been cut short.
    return median(each.seconds for each in pieces[:-1] or pieces)


def _check_duration(offer: Offer, segments: list[Piece], segment_seconds: float, is_final: bool) -> None:
    if not segments:
        raise NotYet(f"{offer.path} lists no whole segment")
    if not _fits(segments, segment_seconds):
        problem = (
            f"{offer.path} has segments of {_usual(segments):.3g} s, but the event's last {segment_seconds:g} s: "
            "change the packager and its key frames, or create an event with that --segment-seconds"
        )
        sure = is_final or offer.listing.ended or len(segments) >= _SAMPLE
        raise ValueError(problem) if sure else NotYet(problem)
