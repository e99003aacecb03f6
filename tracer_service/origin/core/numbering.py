"""Giving each moment one segment number, in every rendition and format.

Renditions in one format are assumed to share the packager's ordinals. HLS and DASH may not, so each has its own offset.
"""

import math
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import replace
from itertools import combinations
from statistics import median

from tracer_service.errors import UserError
from tracer_service.media.manifests.listing import Address, Format, Piece
from tracer_service.origin.core import variants
from tracer_service.origin.core.offers import Offer
from tracer_service.origin.core.paths import is_later, resolved
from tracer_service.origin.core.standby import Anchor
from tracer_service.origin.core.state import Run, State

_TOLERANCE = 0.1
# Two renditions line up if their ranges of ordinals overlap, or are at most this far apart.
_MOST_LAG = 10
# A rendition's variants count as misaligned only if this many of its first segments, and its newest, all fail to pair.
_SAMPLE = 3


def usable(video: list[Offer], segment_seconds: float) -> list[Offer]:
    """Return the renditions that a run can take its numbers from. If there is none, raise the first one's problem."""
    found, problems = [], []
    for offer in sorted(video, key=lambda each: (each.listing.ended, each.listing.format != "HLS")):
        try:
            found.append(replace(offer, per_segment=_parts_per_segment(offer, segment_seconds)))
        except ValueError as error:
            problems.append(error)
    if not found:
        raise problems[0]
    kind = found[0].listing.format, found[0].per_segment
    alike = [each for each in found if (each.listing.format, each.per_segment) == kind]
    # Compare with the most recently written playlist, because others may be left over from an earlier match.
    newest = max(alike, key=lambda each: each.written)
    tracks = {each.track_id for each in alike if lines_up(each, newest)}
    return [each for each in alike if each.track_id in tracks]


def check_variants(video: list[Offer], lead: list[Offer]) -> None:
    """Raise if every rendition in `lead` has several variants, but no two of them line up."""
    problems, counted = [], [replace(each, per_segment=lead[0].per_segment) for each in video]
    for track_id in dict.fromkeys(each.track_id for each in lead):
        offers = [each for each in counted if each.track_id == track_id and each.segments]
        found = [_misalignment(*pair) for pair in combinations(offers, 2)]
        if not found or not all(found):
            return
        problems.append(f"{offers[0].path}: the variants do not line up: {found[0]}")
    if problems:
        raise UserError(problems[0])


def new_run(
    state: State, offers: list[Offer], lead: list[Offer], covered: Mapping[Offer, Address], lowest: int, number: int
) -> Run:
    """Start a run at the first segment for which some rendition has all its variants.

    `covered` gives each offer's newest segment whose moment the previous run has already published. The new run starts
    after those.
    """
    firsts: dict[str, int] = {}
    for offer in lead:
        firsts[offer.track_id] = max(firsts.get(offer.track_id, offer.first), offer.first)
    first = min(firsts.values())
    for offer, address in covered.items():
        if offer.listing.format == lead[0].listing.format:
            pieces = replace(offer, per_segment=lead[0].per_segment).pieces
            first = max([first, *(piece.ordinal + 1 for piece in pieces if piece.address == address)])
    timeline = max((track.entries[-1].timeline for track in state.tracks.values() if track.entries), default=-1) + 1
    return Run(
        number=number,
        first_segment=lowest,
        prefix="" if number == 1 or _names_are_new(state, offers) else f"r{number}-",
        offsets={lead[0].listing.format: lowest - first},
        timeline_offset=timeline - min(offer.reaching(first).pieces[0].timeline for offer in lead),
        parts_per_segment=lead[0].per_segment,
    )


def _names_are_new(state: State, offers: list[Offer]) -> bool:
    """Return whether a restarted packager's file names all sort after its earlier ones, so that they need no prefix."""
    if not state.runs or state.runs[-1].prefix or state.runs[-1].renames:
        return False

    def is_new(offer: Offer) -> bool:
        highest, first = state.tracks[offer.track_id].highest_names.get("segment"), offer.pieces[0]
        # Only plain segments qualify. Init segments and keys usually reuse their names, and the names of parts and
        # byte ranges cannot be compared with those of segments.
        is_plain = not (first.init or first.keys or first.address.span) and first.part is None
        return bool(highest and is_plain and is_later(_file(offer, first)[0], highest))

    return {each.track_id for each in offers} == state.tracks.keys() and all(map(is_new, offers))


def adopted_run(state: State, video: list[Offer], per_segment: int | None, anchor: Anchor) -> Run | None:
    """Copy the run of the origin that published the anchor.

    Return None if our packager does not list the anchor's segment, which means that the two origins do not follow the
    same run.
    """
    counted = [replace(each, per_segment=per_segment) if each.listing.format == "HLS" else each for each in video]
    if not (found := anchor.find([each for each in counted if each.pieces])):
        return None
    offer, piece = found
    return Run(
        number=anchor.run,
        first_segment=max(anchor.first_segment, state.next_segment),
        prefix=anchor.prefix,
        offsets={offer.listing.format: anchor.segment - piece.ordinal},
        timeline_offset=anchor.timeline - piece.timeline,
        parts_per_segment=per_segment,
        renames=anchor.renames,
    )


def offset_of(kind: Format, run: Run, video: list[Offer], settled_within: float) -> int | None:
    """Return the offset from ordinals to segment numbers for the run's second format.

    Return None if it cannot be found yet, for example because only one format's manifests have the newest segment.
    """
    ours = [offer for offer in video if offer.listing.format == kind]
    theirs = [offer for offer in video if offer.listing.format != kind and offer.segments]
    if not theirs or not all(offer.segments for offer in ours):
        return None
    known = run.offsets[theirs[0].listing.format]
    files = {_file(offer, piece): piece.ordinal for offer in theirs for piece in offer.segments}
    for offer in ours:
        for piece in offer.segments:
            if _file(offer, piece) in files:
                return known + files[_file(offer, piece)] - piece.ordinal
    newest = [max(group, key=lambda offer: offer.segments[-1].ordinal) for group in (theirs, ours)]
    if all(offer.first == 0 for offer in newest):
        return known
    # A packager updates all its manifests together, so those written close in time end at the same moment.
    apart = abs(newest[0].written - newest[1].written)
    if apart > settled_within and not all(offer.listing.ended for offer in newest):
        return None
    return known + newest[0].segments[-1].ordinal - newest[1].segments[-1].ordinal


def check_rendition(offer: Offer, video: list[Offer], segment_seconds: float) -> None:
    """Raise if a video track's segment duration or ordinals do not match those of the other renditions."""
    alike = [each for each in video if each.listing.format == offer.listing.format and each.segments]
    if not offer.segments:
        raise UserError(f"{offer.path} lists no whole segment")
    if any(_fits(each.segments, segment_seconds) for each in alike):
        _check_duration(offer, segment_seconds)
    if not any(lines_up(offer, each) for each in alike):
        raise UserError(
            f"the renditions do not line up: {offer.path} is at {offer.last} and {alike[0].path} at "
            f"{alike[0].last}; number them alike, and delete any playlist that is left over"
        )


def lines_up(one: Offer, other: Offer) -> bool:
    return one.first <= other.last + _MOST_LAG and other.first <= one.last + _MOST_LAG


def _misalignment(a: Offer, b: Offer) -> str | None:
    first, last = max(a.first, b.first), min(a.last, b.last)
    if first > last:
        return ", ".join(f"{each.variant} {each.path} has {each.first} to {each.last}" for each in (a, b))
    problems = []
    for ordinal in [*range(first, last)[:_SAMPLE], last]:
        with suppress(variants.Unavailable, StopIteration):
            copies = [
                variants.load(offer, next(each for each in offer.reaching(ordinal).segments if each.ordinal == ordinal))
                for offer in (a, b)
            ]
            try:
                variants.check_alike(*copies)
                return None
            except variants.Misaligned as error:
                problems.append(str(error))
    return problems[0] if problems else None


def _file(offer: Offer, piece: Piece) -> tuple[str, tuple[int, int] | None]:
    try:
        return resolved(offer.path, piece.address.uri), piece.address.span
    except ValueError:
        return piece.address.uri, piece.address.span


def _parts_per_segment(offer: Offer, segment_seconds: float) -> int | None:
    """Return the number of parts in a segment if the event's segment duration is that of a part, and otherwise None."""
    parts, segments = [each for each in offer.pieces if each.part is not None], offer.segments
    if not parts or not segments or _fits(segments, segment_seconds) or not _fits(parts, segment_seconds):
        _check_duration(offer, segment_seconds)
        return None
    if not all(each.independent for each in parts):
        raise UserError(
            f"{offer.path}: parts can be the code's segments only if each starts with a key frame (INDEPENDENT=YES)"
        )
    return round(max(each.seconds for each in segments) / median(each.seconds for each in parts))


def _fits(pieces: list[Piece], segment_seconds: float) -> bool:
    return math.isclose(_median_seconds(pieces), segment_seconds, rel_tol=_TOLERANCE)


def _median_seconds(pieces: list[Piece]) -> float:
    # Leave out the last piece, which may be shorter because the stream ended.
    return median(each.seconds for each in pieces[:-1] or pieces)


def _check_duration(offer: Offer, segment_seconds: float) -> None:
    if not offer.segments:
        raise UserError(f"{offer.path} lists no whole segment")
    if not _fits(offer.segments, segment_seconds):
        raise UserError(
            f"{offer.path} has segments of {_median_seconds(offer.segments):.3g} s, "
            f"but the event's last {segment_seconds:g} s: "
            "change the packager and its key frames, or create an event with that --segment-seconds"
        )
