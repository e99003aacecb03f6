"""What one variant of the packager lists for one track."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Protocol

from tracer_service.delivery.manifests.listing import Address, Listing, Piece
from tracer_service.delivery.origin.core.state import Entry

# Only a manifest's newest segments are parsed, unless older ones are needed.
NEWEST = 16


class Files(Protocol):
    """One variant's files. Addresses are as the manifest gives them."""

    def fetch(self, manifest: str, address: Address, most: int | None = None) -> bytes | None:
        """The file, or its first `most` bytes. None if it is missing or empty."""

    def key(self, manifest: str, uri: str) -> bytes | None: ...


@dataclass(frozen=True, eq=False)
class Offer:
    variant: str
    path: str
    listing: Listing
    files: Files
    # Parses the same manifest again, for this many segments.
    reread: Callable[[int], Listing]
    # When the manifest was written. It is compared only with other manifests' times.
    written: float = 0.0
    # What is added to the listing's ordinals, and the number of parts that replace each segment.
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
        # Where parts are the code's segments, each becomes a segment: no viewer could be served a whole one.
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
        """With the pieces from `ordinal` on, as far as the manifest has them."""
        if ordinal >= self.pieces[0].ordinal or self.first == self.pieces[0].ordinal:
            return self
        wanted = self.last - max(ordinal, self.first) + 1
        return replace(self, listing=self.reread(1 << wanted.bit_length()))

    def counted(self, recent: list[Entry], segment_seconds: float) -> "Offer":
        """`$Time$` has no numbers. They are counted on from the `recent` entries, or else from the time."""
        if self.listing.numbered:
            return self
        known, pieces = {each.ticks: each.ordinal for each in recent}, self.listing.pieces
        if same := next((piece for piece in reversed(pieces) if piece.ticks in known), None):
            return replace(self, shift=known[same.ticks] - same.ordinal)
        ordinal, start = (recent[-1].ordinal, _start_seconds(recent[-1])) if recent else (0, 0.0)
        # The packager's first segment may be short, so the newest is the better guide.
        later = round((_start_seconds(pieces[-1]) - start) / segment_seconds)
        return replace(self, shift=ordinal + later - pieces[-1].ordinal)


def _start_seconds(piece: Piece | Entry) -> float:
    start, length = piece.ticks or (0, 1)
    return start / (length or 1) * piece.seconds
