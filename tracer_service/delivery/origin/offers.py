"""What a variant's folder offers for a track, and whether its packager has restarted since we last took from it."""

import hashlib
import time
from dataclasses import dataclass, replace

from tracer_service.delivery.manifests.listing import Listing, Piece
from tracer_service.delivery.origin import containers, variants
from tracer_service.delivery.origin.packager import Manifest, PackagerFolder
from tracer_service.delivery.origin.state import Seen, Track

# No live stream skips this many segments, but a packager that numbers by the date does when it restarts.
_LEAP = 1_000_000


@dataclass(frozen=True)
class Offer:
    folder: PackagerFolder
    path: str
    manifest: Manifest
    listing: Listing

    @property
    def track_id(self) -> str:
        return f"{self.path}#{self.listing.name}"

    @property
    def variant(self) -> str:
        return self.folder.variant

    def changed_within(self, seconds: float) -> bool:
        return not self.listing.ended and time.time() - self.manifest.written < seconds

    def new_track(self) -> Track | None:
        """None until there is a file to look into."""
        copy = variants.load(self.folder, self.path, self.listing.pieces[-1])
        if copy is None:
            return None
        try:
            video = containers.holds_video(copy.init, copy.plain)
        except ValueError as error:
            raise ValueError(f"{self.folder.root / self.path}: {error}") from None
        return Track(manifest=self.path, name=self.listing.name, format=self.listing.format, video=video)

    def seen(self, run: int, piece: Piece) -> Seen:
        listing = self.listing
        ended = listing.ended and piece.address == listing.pieces[-1].address
        return Seen(
            run=run,
            ordinal=piece.ordinal,
            uri=piece.address.uri,
            digest=self._digest(piece),
            epoch=listing.epoch,
            ended=ended,
        )

    def has_restarted(self, seen: Seen) -> bool:
        listing, last = self.listing, self.listing.pieces[-1].ordinal
        if seen.epoch and listing.epoch and seen.epoch != listing.epoch:
            return True
        if last < seen.ordinal or last > seen.ordinal + (0 if seen.ended else _LEAP):
            return True
        same = [piece for piece in listing.segments if piece.ordinal == seen.ordinal]
        # A file that was missing at either time says nothing.
        return any(each.address.uri != seen.uri or len({self._digest(each), seen.digest} - {""}) > 1 for each in same)

    def numbered(self, track: Track | None, run: int, segment_seconds: float) -> "Offer":
        """`$Time$` has no numbers. They are counted on from a segment that we know, or else from the time."""
        if self.listing.numbered:
            return self
        known = {each.ticks: each.ordinal for each in track.entries[-50:] if each.run == run} if track else {}
        pieces = self.listing.pieces
        shifts = [known[piece.ticks] - piece.ordinal for piece in pieces[-100:] if piece.ticks in known]
        start, length = pieces[0].ticks or (0, 1)
        shift = shifts[0] if shifts else round(start / length * pieces[0].seconds / segment_seconds) - pieces[0].ordinal
        return self.with_pieces([replace(piece, ordinal=piece.ordinal + shift) for piece in pieces])

    def with_pieces(self, pieces: list[Piece]) -> "Offer":
        return replace(self, listing=replace(self.listing, pieces=tuple(pieces)))

    def _digest(self, piece: Piece) -> str:
        digests = self.manifest.digests
        if piece.address not in digests and (content := self.folder.fetch(self.path, piece.address)):
            digests[piece.address] = hashlib.sha256(content).hexdigest()[:32]
        return digests.get(piece.address, "")


def offers(folder: PackagerFolder) -> list[Offer]:
    return [
        Offer(folder, path, manifest, listing)
        for path, manifest in sorted(folder.manifests.items())
        for listing in manifest.listings
        if listing.pieces
    ]
