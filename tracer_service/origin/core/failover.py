"""Changing between a primary packager and its spare, which encode the same feed.

1. A variant is *live* while it lists new video on time. The origin changes over when the idle packager has more live
   variants than the one on air. So it does not change back when the other returns, which would disturb viewers again.
2. A change begins a new run, with the segment after the one that was published last. So no moment gets two numbers.
3. A standby origin also changes over if the other origin's anchor shows that it has.
"""

import math
from collections.abc import Sequence
from dataclasses import replace

from tracer_service.media import source_time
from tracer_service.media.manifests.listing import Address, Piece
from tracer_service.origin.core import variants
from tracer_service.origin.core.offers import Offer
from tracer_service.origin.core.pairing import Troubles
from tracer_service.origin.core.restarts import CONFIRM_SECONDS
from tracer_service.origin.core.schedule import Schedule
from tracer_service.origin.core.state import State

_TITLES = "the primary", "the spare"
# A segment is overdue once it is late by its own duration, or by this if that is longer.
_LEAST_LATE_SECONDS = 1.0
# Packagers that start their timestamps at zero can agree by chance, so their timestamps count only this near to what
# the clock suggests. It is also how long the origin waits for an idle packager that is behind the other.
_NEAR_SECONDS = 5.0
_IDLE_WARNING_SECONDS = 10.0


class Failover:
    def __init__(self, state: State, schedule: Schedule, variants: int, troubles: Troubles) -> None:
        self._state, self._schedule, self._variants, self._troubles = state, schedule, variants, troubles
        self._overdue_seconds = state.segment_seconds + max(state.segment_seconds, _LEAST_LATE_SECONDS)
        # By packager, variant and track: the newest piece, and when it was listed.
        self._newest: dict[tuple[bool, str, str], tuple[tuple[int, Address], float]] = {}
        self._started = self._better_since = math.inf
        # The state's `next_segment`, and since when it has had that value.
        self._published = -1, 0.0
        # Whether the idle packager has every variant live.
        self.is_ready = False

    def choose(self, offers: Sequence[list[Offer]], now: float) -> list[Offer]:
        """Take the primary's offers and the spare's, change over if that is due, and return those to publish."""
        state, on_air = self._state, self._state.on_spare
        self._started = min(self._started, now)
        if self._published[0] != state.next_segment:
            self._published = state.next_segment, now
        live, idle_live = (self._live_variants(side, offers[side], now) for side in (on_air, not on_air))
        self.is_ready = idle_live == self._variants
        is_better = idle_live > live and now - self._started >= self._overdue_seconds
        self._better_since = min(self._better_since, now) if is_better else math.inf
        if now - self._better_since >= CONFIRM_SECONDS:
            self._change_over(offers[not on_air], now, f"{_TITLES[on_air]} has stopped{' in part' if live else ''}")
        elif self._schedule.has_been_chosen(offers[not on_air]):
            self._change_over(offers[not on_air], now, "the other origin has changed over")
        if state.on_spare != on_air:
            return offers[state.on_spare]
        if self.is_ready or not live:
            self._troubles.end("idle", f"{_TITLES[not on_air].capitalize()} is ready to take over." * self.is_ready)
        else:
            text = f"{_TITLES[not on_air]} could not take over: it lists no new video of every variant in our manifests"
            self._troubles.warn(text, "idle", _IDLE_WARNING_SECONDS + self._overdue_seconds)
        # Players stop for good at the end of a stream, so one packager's end is not passed on while the other goes on.
        may_go_on = idle_live or now - self._started < self._overdue_seconds
        return [each for each in offers[on_air] if not (each.listing.ended and may_go_on)]

    def _video(self, offers: list[Offer]) -> list[Offer]:
        """Before the first run, it is not known which tracks are video."""
        tracks = self._state.tracks
        video = {name for name, track in tracks.items() if track.video}
        return [each for each in offers if each.pieces and (each.track_id in video or not video)]

    def _live_variants(self, side: bool, offers: list[Offer], now: float) -> int:
        live = set()
        for offer in self._video(offers):
            key, newest = (side, offer.variant, offer.track_id), (offer.last, offer.pieces[-1].address)
            # A manifest that is seen for the first time may be left over from an earlier match.
            known, listed = self._newest.get(key, (newest, -math.inf))
            self._newest[key] = newest, (listed := listed if known == newest else now)
            if now - listed < self._overdue_seconds and not offer.listing.ended:
                live.add(offer.variant)
        return len(live)

    def _change_over(self, offers: list[Offer], now: float, cause: str) -> None:
        state, covered, doubt = self._state, {}, ""
        if state.on_air:
            offer = min(self._video(offers), key=lambda each: (each.listing.format != "HLS", -each.last))
            per_segment = state.runs[-1].parts_per_segment if offer.listing.format == "HLS" else None
            if not (pieces := replace(offer, per_segment=per_segment).segments):
                return
            missed = round((now - self._published[1]) / state.segment_seconds)
            by_the_clock = pieces[max(len(pieces) - 1 - missed, 0)]
            if not (piece := self._last_published(offer, pieces, by_the_clock)):
                if self._is_behind(offer, pieces[-1]):
                    return
                doubt = ". No timestamp shows where the other left off, so a segment may be repeated or skipped"
            covered = {(offer.track_id, offer.variant): (piece or by_the_clock).address}
        if self._schedule.change_packager(offers, covered):
            state.on_spare, self._better_since = not state.on_spare, math.inf
            self._troubles.end("idle")
            self._troubles.end("changed over")
            first = state.runs[-1].first_segment
            text = f"{cause}, so {_TITLES[state.on_spare]} is on air from segment {first:,}{doubt}"
            self._troubles.warn(text, "changed over")

    def _last_published(self, offer: Offer, pieces: list[Piece], by_the_clock: Piece) -> Piece | None:
        """Return the offer's segment that shows the moment which was published last."""
        seconds = self._state.segment_seconds
        for piece in sorted(pieces, key=lambda each: abs(each.ordinal - by_the_clock.ordinal)):
            ahead, is_labelled = self._seconds_ahead(offer, piece)
            is_near = abs(piece.ordinal - by_the_clock.ordinal) * seconds <= max(_NEAR_SECONDS, seconds)
            if abs(ahead) < seconds / 2 and (is_labelled or is_near):
                return piece
        return None

    def _is_behind(self, offer: Offer, newest: Piece) -> bool:
        ahead, is_labelled = self._seconds_ahead(offer, newest)
        return is_labelled and -_NEAR_SECONDS <= ahead < 0

    def _seconds_ahead(self, offer: Offer, piece: Piece) -> tuple[float, bool]:
        """Return how much later than the last published segment the piece starts, and whether its label says so."""
        tracks = (track for track in self._state.tracks.values() if track.video and track.entries)
        track = max(tracks, key=lambda each: each.entries[-1].sequence)
        published = track.entries[track.index(track.entries[-1].sequence)].source_seconds
        try:
            copy = variants.load(offer, piece)
        except ValueError:
            return math.inf, False
        if published is None or copy.source_seconds is None:
            return math.inf, False
        return copy.source_seconds - published, source_time.labelled(copy.plain) is not None
