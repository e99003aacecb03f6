"""Following a packager's two folders. Each `look` publishes what has become ready.

1. A video piece is published once both variants have it, or `patience` after the first did, and then unmarked.
2. Files are written first, then the state, then the manifests. So nothing is named before it can be served, and no
   number that a viewer has seen is forgotten.
3. A new run begins when a packager has restarted and none of the old run is still going. Until then, a variant that
   restarted alone is left out, as its pieces are of other moments.
4. Variants that do not line up are an error from the start. Once the match is on, the stream goes on unmarked.
"""

import math
import time
from collections import defaultdict
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

from tracer_service.delivery.manifests import originals
from tracer_service.delivery.manifests.listing import Piece, place
from tracer_service.delivery.origin import dash_writer, hls_writer, keeping, numbering, variants
from tracer_service.delivery.origin.numbering import NotYet
from tracer_service.delivery.origin.offers import Offer, offers
from tracer_service.delivery.origin.output import OutputFolder
from tracer_service.delivery.origin.packager import PackagerFolder, resolved
from tracer_service.delivery.origin.publishing import Publisher
from tracer_service.delivery.origin.state import FILE, Period, Run, State, Track
from tracer_service.tracing.settings import MAX_SEGMENT

_KEPT_WINDOWS = 2
_IDLE_SECONDS = 1.0
# Waits that belong to no track.
_A_RUN, _A_RESTART = ("", "a run"), ("", "a restart")


@dataclass(frozen=True)
class Head:
    segment: int
    # Whether any rendition's newest segment is the same for everybody.
    unmarked: bool


class Follower:
    def __init__(
        self,
        a: Path,
        b: Path,
        output: OutputFolder,
        state: State,
        patience: float,
        say: Callable[[str], None],
        keep_seconds: float = keeping.KEEP_SECONDS,
    ) -> None:
        """With no `patience`, the folders are taken to be final."""
        self.state, self._output, self._patience, self._say = state, output, patience, say
        self._folders = PackagerFolder("A", a), PackagerFolder("B", b)
        self._publisher = Publisher(state, output)
        self._waiting: dict[tuple[str, object], float] = {}
        self._troubles: dict[str, str] = {}
        self._saved, self._looked = b"", -math.inf
        self._keep_seconds, self._originals = keep_seconds, keeping.load(output.root)

    @property
    def head(self) -> Head | None:
        newest = [track.entries[-1] for track in self.state.tracks.values() if track.video and track.entries]
        if not newest:
            return None
        segment = max(entry.sequence for entry in newest)
        return Head(segment, any(not entry.marked and entry.run == self._run.number for entry in newest))

    @property
    def _run(self) -> Run:
        return self.state.runs[-1]

    def look(self) -> None:
        changed = [folder.refresh() for folder in self._folders]
        if not any(changed) and not self._waiting and time.monotonic() - self._looked < _IDLE_SECONDS:
            return
        files, self._looked = self.state.files, time.monotonic()
        try:
            usable = self._of_this_run(self._offers())
        except NotYet as undecided:
            if self._overdue(_A_RUN, self._patience and self._patience + 3 * self.state.segment_seconds):
                self._trouble("the packager", str(undecided), fatal=not self.state.runs)
            return
        self._waiting.pop(_A_RUN, None)
        by_track = defaultdict(list)
        for offer in usable:
            by_track[offer.track_id].append(offer)
        video = [offer for offer in usable if self.state.tracks[offer.track_id].video]
        for track_id, offered in by_track.items():
            if self._may_publish(self.state.tracks[track_id], offered, video):
                self._advance(self.state.tracks[track_id], offered)
        if usable:
            self._write_manifests(usable, files)

    def _offers(self) -> list[Offer]:
        state, found = self.state, []
        for folder in self._folders:
            for problem, since in folder.unreadable.values():
                if time.monotonic() - since >= self._patience:
                    self._trouble(problem, "it is left as it was", fatal=not state.runs or not self._patience)
            found += offers(folder)
        for offer in found:
            if offer.track_id not in state.tracks and (track := offer.new_track()):
                state.tracks[offer.track_id] = track
        return [offer for offer in found if offer.track_id in state.tracks]

    def _of_this_run(self, found: list[Offer]) -> list[Offer]:
        state, run = self.state, self._run.number if self.state.runs else 0
        current, restarted = list[Offer](), list[Offer]()
        for plain in found:
            track = state.tracks[plain.track_id]
            offer, seen = self._counted(plain, run), track.seen.get(plain.variant)
            if offer.listing.pieces and seen and offer.has_restarted(seen):
                if seen.run == run:
                    restarted.append(plain)
                    continue
                del track.seen[plain.variant]
            elif seen and seen.run != run:
                continue
            current.append(plain)
        going = self._patience and self._patience + state.segment_seconds
        old = [each for each in current if each.variant in state.tracks[each.track_id].seen]
        alive = any(each.changed_within(going) for each in old if state.tracks[each.track_id].video)
        if not run or (not alive and any(state.tracks[each.track_id].video for each in restarted)):
            current = [each for each in current if each not in old] + restarted
            self._begin_run(current)
        elif restarted and self._overdue(_A_RESTART, 2 * going):
            self._trouble(f"{restarted[0].variant} {restarted[0].path}", "it restarted alone; restart A and B together")
        if not restarted:
            self._waiting.pop(_A_RESTART, None)
        counted = [self._counted(offer, self._run.number) for offer in current if state.runs]
        return [offer for offer in counted if offer.listing.pieces]

    def _counted(self, offer: Offer, run: int) -> Offer:
        track, runs = self.state.tracks[offer.track_id], self.state.runs
        offer = offer.numbered(track, run, self.state.segment_seconds)
        has_parts = any(piece.part is not None for piece in offer.listing.pieces)
        return numbering.in_code_segments(
            offer, runs[-1].parts_per_segment if runs and (track.video or has_parts) else None
        )

    def _begin_run(self, offered: list[Offer]) -> None:
        state = self.state
        video = [each.numbered(None, 0, state.segment_seconds) for each in offered if state.tracks[each.track_id].video]
        if not video and (offered or not self._patience):
            raise NotYet(
                f"no HLS or DASH manifest in {self._folders[0].root} or {self._folders[1].root} lists any video"
            )
        if video:
            state.runs.append(numbering.begin_run(state, video, not self._patience))
            for offer in offered:
                state.tracks[offer.track_id].seen.pop(offer.variant, None)
            self._waiting.clear()
            self._say(f"Following the packager from segment {self._run.first_segment:,}.")

    def _may_publish(self, track: Track, offered: list[Offer], video: list[Offer]) -> bool:
        run, seconds = self._run, self.state.segment_seconds
        if not track.video or (track.entries and track.entries[-1].run == run.number):
            return True
        try:
            numbering.check_rendition(offered[0], video, seconds, not self._patience)
        except NotYet:
            return False
        if track.format not in run.offsets:
            offset = numbering.offset_of(track.format, run, video, seconds / 2 if self._patience else math.inf)
            run.offsets |= {} if offset is None else {track.format: offset}
        return track.format in run.offsets

    def _advance(self, track: Track, offered: list[Offer]) -> None:
        run, last = self._run, track.entries[-1] if track.entries else None
        done = place(last.ordinal, last.part) if last and last.run == run.number else (-math.inf, 0.0)
        first = run.first_segment - run.offsets[track.format] if track.video else -math.inf
        due: dict[tuple[int, float], list[tuple[Offer, Piece]]] = defaultdict(list)
        for offer in offered:
            for piece in offer.listing.pieces:
                if piece.place > done and piece.ordinal >= first:
                    due[piece.place].append((offer, piece))
        # Each piece's wait starts when it appears, or a lost variant would slow the stream down.
        overdue = {at: self._overdue((track.title, at), self._patience) for at in due}
        for at in sorted(due):
            if not self._publish(track, due[at], overdue[at]):
                break
            del due[at]
        for gone in [key for key in self._waiting if key[0] == track.title and key[1] not in due]:
            del self._waiting[gone]
        self._take_stock(track, offered, caught_up=not due)

    def _publish(self, track: Track, pieces: list[tuple[Offer, Piece]], overdue: bool) -> bool:
        """False if it has to wait."""
        if track.video and len(pieces) < 2 and not overdue:
            return False
        loaded = {offer.variant: variants.load(offer.folder, offer.path, piece) for offer, piece in pieces}
        copies = {variant: copy for variant, copy in loaded.items() if copy}
        if len(copies) < (2 if track.video else 1) and not overdue:
            return False
        if not copies:
            self._trouble(track.title, "it lists files that are in neither folder", fatal=not self._patience)
            return True
        copy = copies.get("A") or copies["B"]
        sequence, pair = self._sequence(track, copy.piece), None
        if track.video:
            pair = self._pair(track, copies, sequence)
            self.state.next_segment = max(self.state.next_segment, sequence + 1)
        self._publisher.add(track, self._run, copy, sequence, pair)
        return True

    def _sequence(self, track: Track, piece: Piece) -> int:
        run, last = self._run, track.entries[-1] if track.entries else None
        if track.video:
            if (segment := piece.ordinal + run.offsets[track.format]) > MAX_SEGMENT:
                raise ValueError(f"the event has no segment numbers left after {MAX_SEGMENT:,}")
            return segment
        if last is None:
            return run.first_segment
        return last.sequence + (piece.ordinal - last.ordinal if last.run == run.number else 1)

    def _pair(self, track: Track, copies: dict[str, variants.Copy], segment: int) -> tuple[bytes, bytes] | None:
        if len(copies) < 2:
            missing = "B" if "A" in copies else "A"
            self._trouble(track.title, f"unmarked, and so untraceable: variant {missing} is missing", segment)
            return None
        try:
            pair = variants.paired(copies["A"], copies["B"])
        except variants.Misaligned as error:
            on_air = self._patience and len(track.entries) > 0
            cause = f"{'unmarked, and so untraceable: ' if on_air else ''}the variants do not line up: {error}"
            self._trouble(track.title, cause, segment, fatal=not on_air)
            return None
        if self._troubles.pop(track.title, None):
            self._say(f"{track.title} is marked again from segment {segment:,}.")
        return pair

    def _take_stock(self, track: Track, offered: list[Offer], caught_up: bool) -> None:
        run = self._run
        ours = [entry for entry in track.entries if entry.run == run.number]
        for offer in offered if ours else ():
            taken = [piece for piece in offer.listing.segments if piece.ordinal <= ours[-1].ordinal]
            if taken:
                track.seen[offer.variant] = offer.seen(run.number, taken[-1])
        lead = max(offered, key=lambda offer: (offer.listing.pieces[-1].place, not offer.listing.ended))
        if ours and lead.listing.pieces[0].ordinal > ours[0].ordinal and lead.listing.seconds:
            track.window = lead.listing.seconds
        going = any(
            offer.changed_within(self._patience and self._patience + self.state.segment_seconds) for offer in offered
        )
        ended = any(offer.listing.ended for offer in offered) and not going and (lead.listing.ended or track.ended)
        track.ended = bool(ours) and caught_up and ended
        track.entries = track.recent(_KEPT_WINDOWS)

    def _write_manifests(self, usable: list[Offer], files_before: set[str]) -> None:
        state, run = self.state, self._run
        for path in {offer.path for offer in usable if offer.listing.format == "DASH"}:
            offered = [offer for offer in usable if offer.path == path]
            ended = all(state.tracks[offer.track_id].ended for offer in offered)
            # One variant's manifest may be final while the other goes on, or while we are still behind.
            if fitting := [offer for offer in offered if offer.listing.ended == ended]:
                run.periods.setdefault(path, Period()).text = fitting[0].manifest.content.decode()
        in_use = {entry.run for track in state.tracks.values() for entry in track.entries}
        state.runs = [each for each in state.runs if each.number in in_use or each is run]
        if state.model_dump_json().encode() != self._saved:
            written = {
                track.manifest: hls_writer.media(track)
                for track in state.tracks.values()
                if track.format == "HLS" and track.entries
            }
            written |= {path: text for path in run.periods if (text := dash_writer.manifest(state, path))}
            files_before |= self._originals.files if self._originals else set()
            self._originals = keeping.updated(self._originals, state, self._keep_seconds)
            files = state.files | self._originals.files
            state.shared = {path: digest for path, digest in state.shared.items() if path in files}
            self._saved = state.model_dump_json().encode()
            self._output.put(FILE, self._saved, durably=True)
            self._output.put(originals.FILE, self._originals.encoded())
            for path, text in written.items():
                self._output.put(path, text)
            for path in files_before - files:
                self._output.remove(path)
        listed = {track.manifest for track in state.tracks.values() if track.entries}
        for path, manifest in (self._folders[1].manifests | self._folders[0].manifests).items():
            if manifest.master and {resolved(path, uri) for uri in manifest.master.uris} <= listed:
                self._output.put(path, hls_writer.master(manifest.master))

    def _overdue(self, what: tuple[str, object], seconds: float) -> bool:
        now = time.monotonic()
        return now - self._waiting.setdefault(what, now) >= seconds

    def _trouble(self, subject: str, cause: str, segment: int | None = None, fatal: bool = False) -> None:
        """Said once for as long as it lasts."""
        where = subject if segment is None else f"{subject}, from segment {segment:,}"
        if fatal:
            raise ValueError(f"{where}: {cause}")
        if subject not in self._troubles:
            self._say(f"warning: {where}: {cause}")
        self._troubles[subject] = cause
