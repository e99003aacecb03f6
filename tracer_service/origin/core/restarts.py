"""Distinguishing a packager that has restarted from one that is slow, or whose manifest was read while half written.

1. Content decides. A manifest that still lists a segment that we published, with the same bytes under the same ordinal,
   continues the run, whatever has happened to its names and its start time.
2. A manifest that contradicts the run is ignored at first. It is a restart only if the contradiction lasts.
3. If the contradiction is only in the ordinals, the manifest must also have grown. An old or truncated copy does not.
"""

import math
from dataclasses import dataclass
from enum import Enum, auto
from itertools import islice, takewhile

from tracer_service.media.manifests.listing import Address, Listing
from tracer_service.origin.core import variants
from tracer_service.origin.core.offers import Offer
from tracer_service.origin.core.state import Run, Seen, Track

CONFIRM_SECONDS = 0.5
# Compare up to this many segments, because a single rewritten file does not mean a restart.
_COMPARED = 3
# A manifest may skip _SKIP more segments than the elapsed time explains, and still continue the run. If the origin has
# only just started, the elapsed time is unknown and the limit is _SKIP_UNWATCHED.
_SKIP, _SKIP_UNWATCHED = 10, 1_000_000


class Status(Enum):
    CURRENT = auto()
    IGNORED = auto()
    RESTARTED = auto()


@dataclass
class Progress:
    """Tracks whether one variant of one track continues the run or has restarted."""

    status: Status = Status.CURRENT
    # When the manifest last listed a new segment of the run.
    advanced: float = -math.inf
    # After a restart: the newest segment in the manifest whose moment the old run has already published.
    covered: Address | None = None
    # When the manifest began to contradict the run, and the lowest last ordinal that it has had since.
    _contradiction: tuple[float, int] | None = None
    _judged: Listing | None = None
    # Whether the restarted packager is sending the same bytes again, as when it plays a file.
    _repeats: bool = False

    def judge(self, offer: Offer, track: Track, run: Run, now: float, is_final: bool) -> Status:
        seen = track.seen[offer.variant]
        if offer.listing is self._judged and self._contradiction is None:
            return self.status
        self._judged = offer.listing
        same = _same_content(offer, track, seen)
        if same is not False and self._follows(offer, seen, same, now):
            if offer.last > seen.ordinal:
                self.advanced = now
            self.status, self.covered, self._contradiction = Status.CURRENT, None, None
        elif self.status == Status.RESTARTED:
            pass
        elif same and offer.first + run.offsets.get(track.format, 0) > run.first_segment and seen.run == run.number:
            # This is an old copy of the manifest. A packager that replayed the same file would list the run's first
            # segment.
            self.status, self._contradiction = Status.IGNORED, None
        else:
            since, last = self._contradiction = self._contradiction or (now, offer.last)
            self._contradiction = since, min(last, offer.last)
            is_sure = same is False or offer.last > last or (offer.listing.ended and same is None)
            confirmed = is_final or (is_sure and now - since >= CONFIRM_SECONDS)
            self.status = Status.RESTARTED if confirmed else Status.IGNORED
            if confirmed:
                self._contradiction, self._repeats = None, bool(same)
                self.covered = None if same else _already_published(offer, track)
        return self.status

    @property
    def is_contradicted(self) -> bool:
        return self._contradiction is not None

    def _follows(self, offer: Offer, seen: Seen, same: bool | None, now: float) -> bool:
        """Return whether the offer's ordinals continue from those already seen."""
        if offer.last < seen.ordinal:
            return False
        # A restarted packager that catches up with its old ordinals is still a restarted packager.
        if self.status == Status.RESTARTED:
            return bool(same) and not self._repeats
        skipped = offer.first - seen.ordinal - 1
        explained = 2 * (now - self.advanced) / max(offer.pieces[-1].seconds, 0.01) + _SKIP
        same_start = offer.listing.epoch == seen.epoch or skipped <= 0
        return bool(same) or (same_start and skipped <= min(explained, _SKIP_UNWATCHED))


def _same_content(offer: Offer, track: Track, seen: Seen) -> bool | None:
    """Return whether the offer's segments match those that we published, or None if none can be compared."""
    ours = takewhile(lambda entry: entry.run == seen.run and entry.ordinal >= offer.first, reversed(track.entries))
    known = (each for each in ours if each.ordinal <= offer.last and offer.variant in each.fingerprints)
    verdict = None
    for entry in islice(known, _COMPARED):
        pieces = offer.reaching(entry.ordinal).pieces
        piece = next((each for each in pieces if (each.ordinal, each.part) == (entry.ordinal, entry.part)), None)
        if piece and (same := variants.matches(offer, piece, entry.fingerprints[offer.variant])) is not None:
            if same:
                return True
            verdict = False
    return verdict


def _already_published(offer: Offer, track: Track) -> Address | None:
    """Return the offer's copy of the segment that we published last, if it lists one.

    A restarted packager may list its old segments again under new ordinals.
    """
    known = next((each.fingerprints for each in reversed(track.entries) if offer.variant in each.fingerprints), None)
    found = (each for each in reversed(offer.pieces) if known and variants.matches(offer, each, known[offer.variant]))
    return next((piece.address for piece in found), None)
