"""Deciding, for each new piece of a track in order, whether it is published marked or unmarked, is lost, or waits.

1. A video piece is published once every variant is complete. After `patience` seconds, another variant stands in for
   each one that is missing. If only one is left, the piece is unmarked.
2. A piece that no variant has supplied by then is lost, and the next one is tried.
3. Each piece's wait starts when it is first listed, so a missing variant adds a fixed delay that does not accumulate.
"""

import math
from collections import defaultdict
from dataclasses import dataclass, replace
from typing import Protocol

from tracer_service.errors import UserError
from tracer_service.media.containers import Completeness
from tracer_service.media.manifests.listing import Piece, place
from tracer_service.origin.core import ledger, variants
from tracer_service.origin.core.offers import Offer
from tracer_service.origin.core.state import Entry, State, Track
from tracer_service.origin.core.variants import Copy
from tracer_service.system.words import series
from tracer_service.tracing.settings import MAX_SEGMENT

# How long to wait before trusting a file or a manifest that may be half written.
_HALF_WRITTEN_SECONDS = 0.5
# Audio may begin up to this many segments before the first video segment.
_EARLY_AUDIO_SEGMENTS = 10
_Place = tuple[int, float]


class Sink(Protocol):
    """Stores the pieces that a Pairing decides to publish."""

    def write(self, track: Track, entry: Entry, copy: Copy, marked: list[bytes]) -> Entry:
        """Store the piece's files, and return its entry with their names. `marked` has each variant's file, or none."""

    def added(self, track_id: str, entries: list[Entry]) -> None: ...


class Troubles(Protocol):
    """system/troubles.py, which the decisions cannot import because it uses threads."""

    def lasted(self, subject: str) -> float: ...

    def warn(self, text: str, subject: str, after: float = 0) -> None: ...

    def end(self, subject: str, text: str = "") -> None: ...


@dataclass(frozen=True)
class Unmarked:
    segment: int
    cause: str


class Pairing:
    """Pairs and publishes the pieces of one track during one run."""

    def __init__(
        self, state: State, track_id: str, names: str, sink: Sink, patience: float, troubles: Troubles
    ) -> None:
        """`names` has each variant's letter."""
        self._state, self._track_id, self._names, self._sink = state, track_id, names, sink
        self._patience, self._troubles = patience, troubles
        self._track, self._run = state.tracks[track_id], state.runs[-1]
        last = self._track.last_in(self._run.number)
        self._done = place(last.ordinal, last.part) if last else None
        self.listed_since: dict[_Place, float] = {}
        self._alone_since = math.inf
        # The newest piece that was published unmarked, and whether a marked one has followed it.
        self.unmarked: Unmarked | None = None
        self.marked_again = False
        # Why the newest piece, although marked, lacks some of its variants.
        self.lacking: str | None = None
        if last and self._track.video and not last.marked:
            self.unmarked = Unmarked(last.sequence, f"{self._track.title}: it was unmarked when the origin restarted")

    def advance(self, offers: list[Offer], now: float) -> None:
        done = self._done or (self._first_ordinal(offers) - 1, math.inf)
        due: dict[_Place, list[tuple[Offer, Piece]]] = defaultdict(list)
        for offer in (each.reaching(done[0] + 1) for each in offers):
            for piece in offer.pieces:
                if piece.place > done:
                    due[piece.place].append((offer, piece))
        self.listed_since = {at: self.listed_since.get(at, now) for at in sorted(due)}
        # If one variant's manifest disappears, wait briefly. It may only be half written, which is not a lost variant.
        self._alone_since = math.inf if len(offers) == len(self._names) else min(self._alone_since, now)
        if self._track.video and 0 <= now - self._alone_since < min(_HALF_WRITTEN_SECONDS, self._patience):
            return
        for at, since in list(self.listed_since.items()):
            if not self._settle(due[at], now - since):
                break
            self._done = at
            del self.listed_since[at]

    def _first_ordinal(self, offers: list[Offer]) -> int:
        listed, offset = min(offer.first for offer in offers), self._run.offsets.get(self._track.format)
        if offset is None:
            return listed
        with_video = self._run.first_segment - offset
        if self._track.video:
            return with_video
        if self._track.entries:
            # A run may begin in the middle of the packager's window, whose earlier sound viewers have already heard.
            return with_video if listed <= with_video <= max(offer.last for offer in offers) + 2 else listed
        return -offset if -_EARLY_AUDIO_SEGMENTS < listed + offset < 0 else listed

    def _settle(self, listed: list[tuple[Offer, Piece]], waited: float) -> bool:
        """Publish or drop one piece. Return False if it has to wait instead."""
        track, overdue = self._track, waited >= self._patience
        if track.video and len(listed) < len(self._names) and not overdue:
            return False
        copies, problems = self._load(listed)
        # Do not wait for a variant whose packager has declared this piece a gap.
        coming = sum("#EXT-X-GAP" not in piece.tags for _, piece in listed)
        if len(copies) < (coming if track.video else min(coming, 1)) and not overdue:
            return False
        if not track.video and any(not copy.problem and copy.video for copy in copies.values()):
            track.video = True
            self._run.offsets.setdefault(track.format, self._sequence(listed[0][1], False) - listed[0][1].ordinal)
            return self._settle(listed, waited)
        if not copies:
            text = f"{track.title}: {listed[0][1].address.uri!r:.100} is left out: {' and '.join(problems)}"
            self._troubles.warn(text, f"lost {self._track_id}")
            return True
        states = [copy.completeness for copy in copies.values()]
        least = min(states) if track.video else max(states)
        wait = {Completeness.SHORT: self._patience, Completeness.DOUBTFUL: _HALF_WRITTEN_SECONDS}.get(least, 0)
        if waited < min(wait, self._patience):
            return False
        for variant in [each for each in copies if copies[each].completeness == Completeness.SHORT < max(states)]:
            problems.append(copies.pop(variant).problem or f"variant {variant} is cut short")
        self._publish(listed, copies, problems)
        return True

    def _load(self, listed: list[tuple[Offer, Piece]]) -> tuple[dict[str, Copy], list[str]]:
        copies, problems = {}, []
        for offer, piece in listed:
            try:
                copy = variants.load(offer, piece)
                # Reading `video` raises if the container is unknown.
                _ = copy.problem or copy.video
                copies[offer.variant] = copy
            except ValueError as error:
                problems.append(str(error))
        return copies, list(dict.fromkeys(problems))

    def _publish(self, listed: list[tuple[Offer, Piece]], copies: dict[str, Copy], why: list[str]) -> None:
        track = self._track
        has_picture = track.video and any(each.problem or each.video for each in copies.values())
        group, mismatches = variants.interchangeable([copies[each] for each in sorted(copies)] if has_picture else [])
        completest = max(sorted(copies), key=lambda each: copies[each].completeness)
        variant = min(group or copies) if track.video else completest
        offer, copy = next(each for each, _ in listed if each.variant == variant), copies[variant]
        sequence, last = self._sequence(copy.piece, track.video), track.entries[-1] if track.entries else None
        if last and sequence < last.sequence + (last.part is None):
            return
        if track.video and sequence > MAX_SEGMENT:
            raise UserError(f"the event has no segment numbers left after {MAX_SEGMENT:,}")
        entry = replace(
            ledger.drafted(self._state, track, offer, copy.piece, sequence),
            fingerprints={name: variants.fingerprint(each.content) for name, each in copies.items()},
            source_seconds=copy.source_seconds if has_picture else None,
        )
        entry = self._sink.write(
            track, entry, copy, [group.get(each, group[variant]) for each in self._names] if group else []
        )
        self._sink.added(self._track_id, ledger.add(track, entry, offer))
        self._troubles.end(f"lost {self._track_id}")
        if track.video:
            self._state.next_segment = max(self._state.next_segment, sequence + 1)
        if has_picture:
            missing = [f"variant {each} is missing" for each in self._names if each not in copies]
            self._report(entry, [each for each in self._names if each not in group], [*why, *mismatches, *missing])

    def _report(self, entry: Entry, lacking: list[str], causes: list[str]) -> None:
        title, sequence, self.lacking = self._track.title, entry.sequence, None
        if not entry.marked:
            cause = next(iter(causes), "it shares its file with a rendition that went out unmarked")
            self.unmarked, self.marked_again = Unmarked(sequence, f"{title}: {cause}"), False
            text = f"{title}, from segment {sequence:,}: unmarked, and so untraceable: {cause}"
            return self._troubles.warn(text, f"unmarked {self._track_id}")
        self.marked_again = True
        self._troubles.end(f"unmarked {self._track_id}", f"{title} is marked again from segment {sequence:,}.")
        if 0 < len(lacking) < len(self._names):
            self.lacking = f"{title} lacks {series(lacking)}: {causes[0]}"
            text = f"from segment {sequence:,}, another variant stands in, so tracing is slower: {self.lacking}"
            return self._troubles.warn(text, f"lacking {self._track_id}")
        self._troubles.end(
            f"lacking {self._track_id}", f"{title} has all its variants again from segment {sequence:,}."
        )

    def _sequence(self, piece: Piece, is_video: bool) -> int:
        run, offset = self._run, self._run.offsets.get(self._track.format)
        if is_video:
            return piece.ordinal + run.offsets[self._track.format]
        if not self._track.entries:
            return run.first_segment if offset is None or piece.ordinal + offset < 0 else piece.ordinal + offset
        last = self._track.entries[-1]
        return last.sequence + (piece.ordinal - last.ordinal if last.run == run.number else 1)
