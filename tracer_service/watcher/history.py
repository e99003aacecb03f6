"""Remembering which segments of a playlist have been taken, although its server may rename or renumber them."""

import re

from tracer_service.media.manifests.listing import Address
from tracer_service.watcher.manifests.track import Segment, Track

# A cache may serve a playlist that is this many segments old. One that goes back further has been restarted.
_MOST_STALE_SEGMENTS = 5
_MOST_SECOND_TRIES = 10
_Identity = tuple[int, int]


class History:
    def __init__(self, resume_after: int | None) -> None:
        self._resume_after = resume_after
        self._taken: set[_Identity] = set()
        # The checksum of the segment that was last read at each position.
        self._checksums: dict[int, int] = {}
        self._failed: list[_Identity] = []
        self._second_tries: set[_Identity] = set()
        self._previous: Track | None = None
        # Whether the server has been seen to give the same segment a new name.
        self._renames = False
        # The end of the newest segment that has been taken.
        self.end: int | None = None

    def new_in(self, track: Track) -> list[Segment]:
        segments, previous = track.segments, self._previous
        if not segments:
            return []
        first, last, self._previous = segments[0], segments[-1], track
        slack = _MOST_STALE_SEGMENTS * (last.end - last.position)
        if self._resume_after is not None:
            if self._resume_after <= last.position + slack:
                self._taken |= {_identity(each) for each in segments if each.position <= self._resume_after}
        elif previous and self._has_restarted(previous, track, slack):
            self._taken, self._renames, self.end = set(), False, None
        elif previous and first.position == previous.segments[0].position:
            self._follow_addresses(previous, track)
        self._resume_after = None
        self._taken = {each for each in self._taken if each[0] >= first.position - slack}
        self._checksums = {at: each for at, each in self._checksums.items() if at >= first.position - slack}
        positions = {position for position, _ in self._taken} if self._renames and track.is_live else set()
        return [
            each
            for each in segments
            if self.is_second_try(each) or not (_identity(each) in self._taken or each.position in positions)
        ]

    def take(self, segment: Segment) -> None:
        if not self.is_second_try(segment):
            self.end = segment.end
        self._taken.add(_identity(segment))
        self._second_tries.discard(_identity(segment))

    def is_repeat(self, segment: Segment, checksum: int | None) -> bool:
        """Note the content of a segment that was fetched, and return whether it has been read before."""
        if checksum is None:
            return False
        is_repeat, self._checksums[segment.position] = self._checksums.get(segment.position) == checksum, checksum
        self._renames |= is_repeat and sum(position == segment.position for position, _ in self._taken) > 1
        return is_repeat

    def note_failure(self, segment: Segment) -> None:
        self._failed = [*self._failed, _identity(segment)][-_MOST_SECOND_TRIES:]

    def try_failures_again(self) -> None:
        self._second_tries, self._failed = set(self._failed), []

    def is_second_try(self, segment: Segment) -> bool:
        return bool(self._second_tries) and _identity(segment) in self._second_tries

    def change_track(self, after: int | None = None) -> None:
        """Go on in another rendition after this position, or else after the newest one taken."""
        if after is None and self.end is not None:
            after = max((position for position, _ in self._taken if position < self.end), default=None)
        self._resume_after = self._resume_after if after is None else after
        self._previous = None

    def _has_restarted(self, previous: Track, track: Track, slack: int) -> bool:
        end = track.segments[-1].end
        has_gone_back = end < previous.segments[-1].end - slack or end <= previous.segments[0].position
        return has_gone_back or (track.is_live and not previous.is_live)

    def _follow_addresses(self, previous: Track, track: Track) -> None:
        """Handle a playlist that drops old segments without advancing its sequence number."""
        taken: set[Address] = {each.address for each in previous.segments if _identity(each) in self._taken}
        if track.segments[0].address != previous.segments[0].address and track.segments[0].address in taken:
            self._taken = {_identity(each) for each in track.segments if each.address in taken}


def _identity(segment: Segment) -> _Identity:
    """It omits the query and the folders, where servers put a token that changes at each reload."""
    return segment.position, hash(re.split("[?#]", segment.address.uri, maxsplit=1)[0].rpartition("/")[2])
