"""How two origins that follow one packager agree on segment numbers. They communicate only through the event's head.

1. A head carries an anchor, which says which of the packager's segments has which number.
2. An origin that begins a run takes its numbers and names from the anchor, if its packager lists that segment.
3. If two running origins differ, the one with the lower numbers skips ahead. So no number is used twice.
4. One origin publishes the head. The other takes over if the first stops, or to report a problem that it has not.
"""

import hashlib
import json
import math
from collections.abc import Mapping
from dataclasses import astuple, dataclass, replace
from itertools import combinations
from typing import Self

from tracer_service.media.manifests.listing import Piece
from tracer_service.origin.core import variants
from tracer_service.origin.core.offers import Offer
from tracer_service.origin.core.state import Entry, Run, State

_VERSION = 1


@dataclass(frozen=True)
class Anchor:
    """Ties a segment number to one of the packager's segments.

    The format is version 1, pinned by a test: a JSON list of the version and then these fields.
    """

    segment: int
    # Digests of the track's id, and of the segment's fingerprints.
    track: str
    content: str
    # The segment's ordinal in HLS, and its start time in DASH.
    position: int
    timeline: int
    run: int
    first_segment: int
    prefix: str
    renames: bool
    # The origin that published the anchor, and whether that origin is serving unmarked video.
    origin: str = ""
    unmarked: bool = False

    @classmethod
    def of(cls, track_id: str, entry: Entry, run: Run) -> Self:
        digests = _digest(track_id), _content(entry.fingerprints)
        return cls(
            entry.sequence,
            *digests,
            _position(entry),
            entry.timeline,
            run.number,
            run.first_segment,
            run.prefix,
            run.renames,
        )

    @classmethod
    def read(cls, text: str | None) -> Self | None:
        """Parse an anchor. Return None if the text is not a valid anchor of this version."""
        try:
            version, *values = json.loads(text or "")
            anchor = cls(*values)
        except (ValueError, TypeError):
            return None
        typed = all(type(value) is kind for value, kind in zip(values, cls.__annotations__.values(), strict=False))
        return anchor if version == _VERSION and typed and anchor.prefix in ("", f"r{anchor.run}-") else None

    def encoded(self) -> str:
        return json.dumps([_VERSION, *astuple(self)], separators=(",", ":"))

    def find(self, offers: list[Offer]) -> tuple[Offer, Piece] | None:
        """Return the anchor's segment and its offer, or None if the packager does not list it."""
        found, fingerprints = None, {}
        for offer in (each for each in offers if _digest(each.track_id) == self.track):
            for piece in offer.reaching(offer.first).segments:
                if _position(piece) == self.position and (content := offer.files.fetch(offer.path, piece.address)):
                    found, fingerprints[offer.variant] = (offer, piece), variants.fingerprint(content)
        return found if self._matches_content(fingerprints) else None

    def is_ahead_of(self, offers: list[Offer]) -> bool:
        """Whether the anchor's segment may be one that we have not seen yet."""
        ours = [each for each in offers if _digest(each.track_id) == self.track]
        return len(ours) < 2 or any(_position(each.pieces[-1]) < self.position for each in ours)

    def difference(self, state: State) -> int | None:
        """Return the anchor's number minus ours for the same segment, or None if we have not published it recently."""
        for track_id, track in state.tracks.items():
            for entry in track.entries[-200:] if _digest(track_id) == self.track else ():
                is_current = entry.run == state.run_count and entry.part is None
                if is_current and _position(entry) == self.position and self._matches_content(entry.fingerprints):
                    # Our numbers may have skipped ahead since that entry.
                    return self.segment - entry.ordinal - state.runs[-1].offsets[track.format]
        return None

    def _matches_content(self, fingerprints: Mapping[str, str]) -> bool:
        """Return whether the anchor's content matches all the variants or some of them.

        The other origin may have lacked some.
        """
        sizes = range(len(fingerprints), 0, -1)
        return self.content in (
            _content(dict(some)) for size in sizes for some in combinations(fingerprints.items(), size)
        )


@dataclass(frozen=True)
class Head:
    segment: int
    # Why some video is being served unmarked. None if all of it is marked.
    unmarked: str | None = None
    ended: bool = False
    anchor: Anchor | None = None
    # Whether another origin has lower numbers. If so, this head must be published so that the other origin skips ahead.
    disputed: bool = False
    # Why some marked video lacks some of its variants.
    lacking: str | None = None


class Turns:
    """Decides whether this origin publishes its head."""

    def __init__(self, origin: str, segment_seconds: float) -> None:
        self._origin, self._takeover_seconds = origin, 2 * segment_seconds + 1
        self.published: int | None = None
        self.anchor: Anchor | None = None
        self._changed = -math.inf

    @property
    def is_standby(self) -> bool:
        return self.anchor is not None and self.anchor.origin != self._origin

    def hear(self, published: int | None, anchor: Anchor | None, now: float) -> None:
        """Record the head and the anchor that the service now has."""
        if (published, anchor) != (self.published, self.anchor):
            self.published, self.anchor, self._changed = published, anchor, now

    def to_publish(self, head: Head, now: float) -> Head | None:
        published = self.published if self.anchor and self.published is not None else -1
        if self.anchor and self.is_standby:
            can_improve = head.segment > published or (head.segment == published and self.anchor.unmarked)
            has_stopped = can_improve and now - self._changed >= self._takeover_seconds
            if not (has_stopped or head.disputed or (head.unmarked and not self.anchor.unmarked)):
                return None
        anchor = head.anchor and replace(head.anchor, origin=self._origin, unmarked=bool(head.unmarked))
        return replace(head, segment=max(head.segment, published), anchor=anchor)


def _position(piece: Piece | Entry) -> int:
    return piece.ticks[0] if piece.ticks else piece.ordinal


def _content(fingerprints: Mapping[str, str]) -> str:
    """Return one digest of all variants, so that a viewer who sees it cannot tell which variant they were served."""
    return _digest(repr(sorted(fingerprints.items())))


def _digest(text: str) -> str:
    return hashlib.sha256(text.encode()).hexdigest()[:16]
