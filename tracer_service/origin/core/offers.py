"""What one variant of the packager lists for one track."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Protocol

from tracer_service.media.manifests.listing import Address, Listing, Piece
from tracer_service.origin.core.state import Entry

# Only a manifest's newest segments are parsed, unless older ones are needed.
NEWEST = 16


class Files(Protocol):
    """One variant's files. Addresses are as the manifest gives them."""

    def fetch(self, manifest: str, address: Address, most: int | None = None) -> bytes | None:
        """Return the file, or its first `most` bytes. Return None if it is missing or empty."""

    def key(self, manifest: str, uri: str) -> bytes | None: ...


@dataclass(frozen=True, eq=False)
class Offer:
    variant: str
    path: str
    listing: Listing
    files: Files
    # Parses the same manifest again, and returns this many of its newest segments.
    reread: Callable[[int], Listing]
    # When the manifest was written. It is compared only with other manifests' times.
    written: float = 0.0
    # `shift` is added to the listing's ordinals. `per_segment` is the number of parts in a packager's segment, if each
    # part is a segment of the code.
    shift: int = 0
    per_segment: int | None = None

    @property
    def track_id(self) -> str:
        return f"{self.path}#{self.listing.name}"

    @cached_property
    def pieces(self) -> list[Piece]:
        pieces, count = self.listing.pieces, self.per_segment
        if not count:
            return [replace(each, ordinal=each.ordinal + self.shift) for each in pieces] if self.shift else [*pieces]
        # Each part is a segment of the code, so publish it as a segment. The packager's whole segments are dropped,
        # because each would have to mix variants.
        return [
            replace(
                each,
                ordinal=each.ordinal * count + each.part,
                part=None,
                discontinuity=each.discontinuity and not each.part,
            )
            for each in pieces
            if each.part is not None and each.part < count and each.independent
        ]

    @cached_property
    def segments(self) -> list[Piece]:
        return [piece for piece in self.pieces if piece.part is None]

    @cached_property
    def discontinuities(self) -> set[int]:
        return {piece.ordinal for piece in self.pieces if piece.discontinuity}

    @property
    def first(self) -> int:
        return self.pieces[0].ordinal - (0 if self.per_segment else self.listing.skipped)

    @property
    def last(self) -> int:
        return self.pieces[-1].ordinal

    @property
    def count(self) -> int:
        """How many segments the manifest lists."""
        return (len(self.listing.segments) + self.listing.skipped) * (self.per_segment or 1)

    def reaching(self, ordinal: int) -> "Offer":
        """Return an offer that has the pieces from `ordinal` on, parsing more of the manifest if necessary."""
        if ordinal >= self.pieces[0].ordinal or self.first == self.pieces[0].ordinal:
            return self
        wanted = self.last - max(ordinal, self.first) + 1
        return replace(self, listing=self.reread(1 << wanted.bit_length()))

    def counted(self, recent: list[Entry], segment_seconds: float) -> "Offer":
        """Give ordinals to a `$Time$` manifest, which has none.

        They continue from the `recent` entries. If there are none, they are computed from the start times.
        """
        if self.listing.numbered:
            return self
        known, pieces = {each.ticks: each.ordinal for each in recent}, self.listing.pieces
        if same := next((piece for piece in reversed(pieces) if piece.ticks in known), None):
            return replace(self, shift=known[same.ticks] - same.ordinal)
        ordinal, start = (recent[-1].ordinal, _start_seconds(recent[-1])) if recent else (0, 0.0)
        # Compute from the newest segment, because the packager's first segment may be short.
        later = round((_start_seconds(pieces[-1]) - start) / segment_seconds)
        return replace(self, shift=ordinal + later - pieces[-1].ordinal)


def _start_seconds(piece: Piece | Entry) -> float:
    start, length = piece.ticks or (0, 1)
    return start / (length or 1) * piece.seconds
