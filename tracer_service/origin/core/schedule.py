"""The origin's state machine. Each `step` takes what the packager lists and the time, and publishes what is ready.

1. Until the first video is published, untraceable input is an error. After that, every problem is only a warning.
2. A track that is unreadable, misaligned, late or empty is left out with a warning, and the others continue.
3. A new run begins once a variant has restarted (restarts.py) and no video of the old run is still arriving. Until
   then, a variant that restarted alone is left out, because its pieces show other moments than the other variant's.
4. Within a run, a video segment's number is its ordinal plus a constant (numbering.py, standby.py).
5. Each track then publishes its pieces in order (pairing.py), into a manifest that obeys RFC 8216 (ledger.py).
"""

import logging
import math
from collections import defaultdict, deque
from collections.abc import Mapping
from dataclasses import replace
from enum import Enum, auto

from tracer_service.errors import UserError
from tracer_service.media.manifests.listing import Address
from tracer_service.origin.core import ledger, numbering, variants
from tracer_service.origin.core.offers import Offer
from tracer_service.origin.core.pairing import Pairing, Sink, Troubles, Unmarked
from tracer_service.origin.core.restarts import CONFIRM_SECONDS, Progress, Status
from tracer_service.origin.core.standby import Anchor, Head
from tracer_service.origin.core.state import Run, Seen, State, Track

log = logging.getLogger(__name__)
# A rendition that is this many segments behind the head has stopped.
_STOPPED = 10


class Phase(Enum):
    # No run has begun yet. A problem with the packager's output as a whole is an error.
    STARTING = auto()
    # The current run is being published.
    FOLLOWING = auto()
    # The run goes on without the manifests that have restarted.
    SPLIT = auto()
    # The run is over, and the next one cannot begin yet. Nothing is published.
    BETWEEN_RUNS = auto()


class Change(Enum):
    NONE_RESTARTED = auto()
    # Some manifests have restarted, but none of them is video, or the run's video is still arriving from others.
    SOME_RESTARTED = auto()
    # Video has restarted, and none of the run's video is still arriving.
    RUN_ENDED = auto()
    RUN_BEGAN = auto()


_ONCE_STARTED = {
    Change.NONE_RESTARTED: Phase.FOLLOWING,
    Change.SOME_RESTARTED: Phase.SPLIT,
    Change.RUN_ENDED: Phase.BETWEEN_RUNS,
}
# Each step makes one of the first three changes. It then tries to begin a run, in a phase that allows RUN_BEGAN.
TRANSITIONS = {
    Phase.STARTING: {Change.NONE_RESTARTED: Phase.STARTING, Change.RUN_BEGAN: Phase.FOLLOWING},
    Phase.FOLLOWING: _ONCE_STARTED,
    Phase.SPLIT: _ONCE_STARTED,
    Phase.BETWEEN_RUNS: _ONCE_STARTED | {Change.RUN_BEGAN: Phase.FOLLOWING},
}


class Schedule:
    def __init__(
        self, state: State, names: str, sink: Sink, patience: float, is_final: bool, troubles: Troubles
    ) -> None:
        """`names` has each variant's letter, and `patience` is the seconds to wait for a late one.

        Nothing is waited for if the output `is_final`.
        """
        self._names = names
        self._state, self._sink, self._is_final, self._troubles = state, sink, is_final, troubles
        self.phase = Phase.FOLLOWING if state.runs else Phase.STARTING
        self._patience = 0 if is_final else patience
        # How long a running packager's manifest can go without a new segment.
        self.quiet_seconds = 0 if is_final else patience + state.segment_seconds
        # How long a problem must last to be reported. A packager's first segments may be irregular or half written.
        self._grace_seconds = 0 if is_final else patience + 3 * state.segment_seconds
        self._progress: dict[tuple[str, str], Progress] = defaultdict(Progress)
        self._pairings: dict[str, Pairing] = {}
        self._problems: dict[str, str] = {}
        self._reported: dict[str, Unmarked] = {}
        # Anchors from recent heads, newest first. Older ones are kept because this origin may lag the other by a few
        # segments.
        self._anchors: deque[Anchor] = deque(maxlen=20)
        self._lowest_unused, self._disputed, self._started = 0, False, math.inf
        # The tracks from which the current run took its numbers.
        self._leading: set[str] = set()
        # The offers of the current run, as of the last step.
        self.current: list[Offer] = []

    @property
    def is_waiting(self) -> bool:
        """Whether a timeout is running, so that `step` must be called again even if no manifest changes."""
        pending = any(pairing.listed_since for pairing in self._pairings.values())
        return pending or not self.current or any(progress.is_contradicted for progress in self._progress.values())

    def hear(self, head: int, anchor: Anchor | None) -> None:
        """Record the event's head, which this origin or another has published."""
        self._lowest_unused = head + 1
        if anchor and anchor not in self._anchors:
            self._anchors.appendleft(anchor)

    def step(self, offers: list[Offer], unreadable: Mapping[str, str], now: float) -> None:
        """Publish whatever is ready. `unreadable` maps each manifest that could not be read to the reason."""
        before, self._problems = self._problems, dict(unreadable)
        offers = [offer for offer in offers if offer.pieces and self._is_known(offer)]
        self.current = self._of_this_run(offers, now)
        if self.current:
            self._agree_on_numbers()
        by_track = defaultdict(list)
        for offer in self.current:
            by_track[offer.track_id].append(offer)
        for track_id in sorted(by_track, key=lambda each: not self._state.tracks[each].video):
            if self._is_admitted(by_track[track_id]):
                self._advance(track_id, by_track[track_id], now)
        for subject in before.keys() - self._problems.keys():
            self._troubles.end(subject)
        self._report_problems()

    def change_packager(self, offers: list[Offer], covered: Mapping[tuple[str, str], Address]) -> bool:
        """Begin a run with another packager's offers, and return whether that was possible.

        `covered` gives, by track and variant, the segment after which the run begins.
        """
        phase = self.phase
        if phase != Phase.STARTING:
            self._change(Change.RUN_ENDED)
        if not self._begin_run([offer for offer in offers if offer.pieces and self._is_known(offer)], covered):
            self.phase = phase
            return False
        self._progress.clear()
        for track in self._state.tracks.values():
            track.seen.clear()
        return True

    def has_been_chosen(self, offers: list[Offer]) -> bool:
        """Whether another origin has begun a newer run than ours, with the packager that makes these offers."""
        state, anchor = self._state, next(iter(self._anchors), None)
        if not anchor or anchor.run <= state.run_count or anchor.segment + 1 < state.next_segment:
            return False
        listed = [each for each in offers if each.pieces and self._is_known(each) and self._is_video(each)]
        run = state.runs[-1] if state.runs else None
        return anchor.find([self._counted(each, run) for each in listed]) is not None

    def head(self) -> Head | None:
        """Return the head to report.

        It says "unmarked" if any video is unmarked now, or has been since the last call.
        """
        video = {name: track for name, track in self._state.tracks.items() if track.video and track.entries}
        if not video:
            return None
        segment = max(track.entries[-1].sequence for track in video.values())
        going = {name: track for name, track in video.items() if track.entries[-1].sequence > segment - _STOPPED}
        cause = None
        for name, pairing in self._pairings.items():
            if pairing.unmarked:
                is_unreported = not self._is_final and self._reported.get(name) != pairing.unmarked
                if is_unreported or (name in going and not pairing.marked_again):
                    cause = cause or pairing.unmarked.cause
                self._reported[name] = pairing.unmarked
        lacking = next((each.lacking for name, each in self._pairings.items() if each.lacking and name in going), None)
        has_ended = all(each.ended for each in going.values())
        return Head(segment, cause, has_ended, self._anchor_in(going), self._disputed, lacking)

    def _anchor_in(self, video: dict[str, Track]) -> Anchor | None:
        run = self._state.runs[-1]
        whole = [
            (name, entry)
            for name, track in video.items()
            for entry in track.entries[-50:]
            if entry.run == run.number and entry.part is None and entry.fingerprints
        ]
        return Anchor.of(*max(whole, key=lambda each: each[1].sequence), run) if whole else None

    def _is_video(self, offer: Offer) -> bool:
        return self._state.tracks[offer.track_id].video

    def _is_known(self, offer: Offer) -> bool:
        """Register the offer's track if it is new.

        Return False if it cannot yet be classified as video or not. That takes reading its files, because manifests
        often do not say.
        """
        track = self._state.tracks.get(offer.track_id)
        if track and (track.video or track.entries):
            return True
        kinds, problems = [], []
        for piece in reversed(offer.pieces[-3:]):
            try:
                kinds.append(variants.load(offer, piece).video)
            except ValueError as error:
                problems.append(f"{offer.variant} {offer.path}: {error}")
        if kinds:
            listing = offer.listing
            self._state.tracks[offer.track_id] = Track(offer.path, listing.name, listing.format, any(kinds))
        elif not track:
            self._problems[f"{offer.variant} {offer.track_id}"] = problems[0]
        return bool(kinds or track)

    def _counted(self, offer: Offer, run: Run | None) -> Offer:
        """Return the offer with the ordinals that it has in `run`."""
        tracks, track = self._state.tracks.values(), self._state.tracks[offer.track_id]
        if offer.listing.format == "HLS":
            has_parts = any(piece.part is not None for piece in offer.listing.pieces)
            return replace(offer, per_segment=run.parts_per_segment if run and (track.video or has_parts) else None)
        siblings = (each for each in tracks if each.video and track.video and each.format == "DASH")
        guide = next((each for each in (track, *siblings) if run and each.last_in(run.number)), None)
        recent = [each for each in guide.entries[-50:] if run and each.run == run.number] if guide else []
        return offer.counted([each for each in recent if not each.gap], self._state.segment_seconds)

    def _of_this_run(self, offers: list[Offer], now: float) -> list[Offer]:
        """Return the offers that belong to the current run, after starting a new run if the packager has restarted."""
        state = self._state
        old, fresh, restarted = self._sorted_by_run(offers, now)
        advanced = [self._progress[each.track_id, each.variant].advanced for each in old if self._is_video(each)]
        # An origin that has just started has not had the time to see a manifest advance.
        self._started = min(self._started, now)
        is_alive = bool(advanced) and now - max(*advanced, self._started) < self.quiet_seconds
        if not is_alive and any(map(self._is_video, restarted)):
            self._change(Change.RUN_ENDED)
        else:
            self._change(Change.SOME_RESTARTED if restarted else Change.NONE_RESTARTED)
        if Change.RUN_BEGAN in TRANSITIONS[self.phase]:
            covered = {key: progress.covered for key, progress in self._progress.items() if progress.covered}
            if not self._begin_run(fresh + restarted, covered):
                return []
            old, fresh, restarted = [], fresh + restarted, []
        for offer in restarted:
            if max(advanced, default=None) == now:
                self._progress[offer.track_id, offer.variant].covered = offer.listing.pieces[-1].address
            self._leave_out(offer, ": it restarted alone")
        counted = [each for offer in old + fresh if (each := self._counted(offer, state.runs[-1])).pieces]
        going = {offer.track_id: offer for offer in counted if self._has_joined(offer)}
        for offer in [each for each in counted if not self._has_joined(each)]:
            # A leftover playlist with higher ordinals would otherwise replace the variant that is on air.
            other = going.get(offer.track_id, offer)
            if (offer.last - other.last) * state.segment_seconds > self.quiet_seconds and not self._is_final:
                counted.remove(offer)
                self._leave_out(offer, f" is at {offer.last} and {other.variant} at {other.last}")
        return sorted(counted, key=lambda each: (each.track_id, each.variant))

    def _change(self, change: Change) -> None:
        self.phase = TRANSITIONS[self.phase][change]

    def _leave_out(self, offer: Offer, why: str) -> None:
        problem = f"{offer.variant} {offer.path}{why}; restart the variants together"
        self._problems[f"{offer.variant} {offer.track_id}"] = problem

    def _sorted_by_run(self, offers: list[Offer], now: float) -> tuple[list[Offer], list[Offer], list[Offer]]:
        """Split the offers three ways: those that continue the run, may join it, or have restarted."""
        old, fresh, restarted = list[Offer](), list[Offer](), list[Offer]()
        runs = {run.number: run for run in self._state.runs}
        for offer in offers:
            track, progress = self._state.tracks[offer.track_id], self._progress[offer.track_id, offer.variant]
            if not (seen := track.seen.get(offer.variant)) or seen.run not in runs:
                fresh.append(offer)
            elif (counted := self._counted(offer, runs[seen.run])).pieces:
                status = progress.judge(counted, track, runs[seen.run], now, self._is_final)
                if seen.run == self._state.run_count:
                    if status != Status.IGNORED:
                        (old if status == Status.CURRENT else restarted).append(offer)
                elif status == Status.RESTARTED or (
                    counted.last > seen.ordinal and self._any_has_joined(offer.variant)
                ):
                    fresh.append(offer)
                elif counted.last > seen.ordinal:
                    self._leave_out(offer, ": it has not restarted")
        return old, fresh, restarted

    def _has_joined(self, offer: Offer) -> bool:
        seen = self._state.tracks[offer.track_id].seen.get(offer.variant)
        return seen is not None and seen.run == self._state.run_count

    def _any_has_joined(self, variant: str) -> bool:
        """Return whether any track of this variant has joined the current run.

        This shows that the variant has restarted, even if one of its manifests hides that by repeating the same bytes.
        """
        seen = (track.seen.get(variant) for track in self._state.tracks.values())
        return any(each and each.run == self._state.run_count for each in seen)

    def _begin_run(self, offers: list[Offer], covered: Mapping[tuple[str, str], Address]) -> bool:
        state, anchor = self._state, next(iter(self._anchors), None)
        video = [self._counted(each, None) for each in offers if self._is_video(each)]
        if not video:
            return False
        try:
            lead = numbering.usable(video, state.segment_seconds)
            if not state.on_air:
                numbering.check_variants(video, lead)
        except ValueError as error:
            self._problems["the packager"] = str(error)
            if not state.on_air or self._troubles.lasted("the packager") < 3 * state.segment_seconds:
                return False
            self._troubles.warn(str(error), "the packager")
            lead = [each for each in video if each.listing.format == video[0].listing.format]
        run, number = None, max(state.run_count, anchor.run if anchor else 0) + 1
        if anchor and anchor.run > state.run_count and anchor.segment + 1 >= state.next_segment:
            run = numbering.adopted_run(state, video, lead[0].per_segment, anchor)
            wait = self._patience if anchor.is_ahead_of(video) else min(self._patience, CONFIRM_SECONDS)
            if not run and self._troubles.lasted("anchor") < wait:
                return False
        self._troubles.end("anchor")
        marks = {each: address for each in video if (address := covered.get((each.track_id, each.variant)))}
        lowest = max(state.next_segment, self._lowest_unused)
        state.runs.append(run or numbering.new_run(state, offers, lead, marks, lowest, number))
        for offer in offers:
            state.tracks[offer.track_id].seen.pop(offer.variant, None)
        self._pairings.clear()
        self._leading = {each.track_id for each in lead}
        self._change(Change.RUN_BEGAN)
        log.info(f"Following the packager from segment {state.runs[-1].first_segment:,}.")
        return True

    def _agree_on_numbers(self) -> None:
        """Compare our segment numbers with another origin's, and skip ahead if ours are lower."""
        differences = (anchor.difference(self._state) for anchor in self._anchors)
        difference = next((each for each in differences if each is not None), 0)
        self._disputed = difference < 0
        if difference > 0:
            run = self._state.runs[-1]
            run.first_segment += difference
            run.offsets = {kind: offset + difference for kind, offset in run.offsets.items()}
            log.warning(f"skipping {difference:,} segment numbers, to agree with another origin")

    def _is_admitted(self, offers: list[Offer]) -> bool:
        """Return whether the track may be published, which needs a mapping from its ordinals to segment numbers."""
        state, offer = self._state, offers[0]
        track, run = state.tracks[offer.track_id], state.runs[-1]
        video = [each for each in self.current if self._is_video(each)]
        if track.last_in(run.number):
            return True
        if not track.video:
            return track.format in run.offsets or all(each.listing.format != track.format for each in video)
        alike = [each for each in video if each.listing.format == track.format]
        begun = [each for each in alike if each.track_id in self._leading or self._has_begun(each)]
        try:
            numbering.check_rendition(offer, begun or alike, state.segment_seconds)
        except ValueError as error:
            self._problems[offer.track_id] = f"{error}; it is left out"
            return False
        if track.format not in run.offsets:
            settled = math.inf if self._is_final else state.segment_seconds / 2
            if (offset := numbering.offset_of(track.format, run, video, settled)) is None:
                self._problems[offer.track_id] = f"{track.title} cannot be lined up with the other format's manifests"
                return False
            run.offsets[track.format] = offset
        return True

    def _has_begun(self, offer: Offer) -> bool:
        return self._state.tracks[offer.track_id].last_in(self._state.run_count) is not None

    def _advance(self, track_id: str, offers: list[Offer], now: float) -> None:
        track, run = self._state.tracks[track_id], self._state.run_count
        for offer in offers:
            if not self._has_joined(offer):
                self._progress[track_id, offer.variant] = Progress(advanced=now)
            track.seen[offer.variant] = Seen(run, offer.last, offer.listing.epoch)
        if track_id not in self._pairings:
            self._pairings[track_id] = Pairing(
                self._state, track_id, self._names, self._sink, self._patience, self._troubles
            )
        pairing = self._pairings[track_id]
        pairing.advance(offers, now)
        if not track.last_in(run):
            return
        lead = max(offers, key=lambda offer: (offer.pieces[-1].place, not offer.listing.ended))
        live = [self._progress[track_id, each.variant].advanced for each in offers if not each.listing.ended]
        is_quiet = now - max(live, default=-math.inf) >= self.quiet_seconds
        has_end = lead.listing.ended or (track.ended and any(each.listing.ended for each in offers))
        track.ended = has_end and is_quiet and not pairing.listed_since
        ledger.follow_window(track, lead)

    def _report_problems(self) -> None:
        for subject, problem in sorted(self._problems.items(), key=lambda each: each[0] != "the packager"):
            is_fatal = self.phase == Phase.STARTING and (subject == "the packager" or self._is_final)
            if is_fatal and self._troubles.lasted(subject) >= self._grace_seconds:
                raise UserError(problem)
            self._troubles.warn(problem, subject, self._grace_seconds)
