"""Following a packager. Each `look` reads its manifests, lets core/schedule.py decide, and writes the result.

Files are written first, then the state, then the manifests. So a manifest never lists a file that is not there, and a
restart never forgets a number that a viewer has seen. A write that fails is tried again at the next `look`.
"""

import errno
import math
import time
from collections import ChainMap
from collections.abc import Sequence
from contextlib import suppress

from tracer_service.errors import UserError
from tracer_service.media.manifests import originals
from tracer_service.media.manifests.originals import Original, Originals
from tracer_service.origin import dash_writer, hls_writer
from tracer_service.origin.archive import Archive
from tracer_service.origin.core import ledger
from tracer_service.origin.core.failover import Failover
from tracer_service.origin.core.offers import NEWEST, Offer
from tracer_service.origin.core.paths import relative, resolved
from tracer_service.origin.core.schedule import Schedule
from tracer_service.origin.core.standby import Head
from tracer_service.origin.core.state import Period, State, Track, resumed
from tracer_service.origin.output import OutputFolder
from tracer_service.origin.packager import Document, Packager, Source
from tracer_service.origin.publishing import Publisher
from tracer_service.origin.storage import Storage
from tracer_service.system.log import Log
from tracer_service.system.troubles import Troubles
from tracer_service.tracing.settings import LETTERS

log = Log(__name__)
# Long enough for a pirate who is five minutes behind, plus the time that the watcher needs to locate the restream.
KEEP_SECONDS = 360.0
# The watcher reads the whole list of originals at each segment, so a long live window is not listed in full.
_MOST_ORIGINALS = 1000
_IDLE_SECONDS = 0.5


class Follower:
    def __init__(
        self,
        sources: Sequence[Source],
        output: OutputFolder,
        event: tuple[str, float] | None,
        patience: float,
        first_segment: int = 0,
        keep_seconds: float | None = None,
        once: bool = False,
        spare: Sequence[Source] = (),
        archive_hours: float | None = None,
    ) -> None:
        """`event` is the event's creation time and segment duration, or None to use the stored ones.

        `patience` is the seconds to wait for a late variant. With `once`, the packager's output is treated as final.
        `spare` has the variants of a second packager, which takes over if the first stops. Where
        `keep_seconds` or `archive_hours` is None, the last run's value stays.
        """
        self._output, self._once, self._storage = output, once, Storage(output)
        self.state = _state(self._storage, event, first_segment)
        self._names = LETTERS[: len(sources)].upper()
        # The primary's variants, and then the spare's if there is one.
        self._sides = [
            [Packager(variant, each, once) for variant, each in zip(self._names, side, strict=True)]
            for side in filter(None, (sources, spare))
        ]
        self.state.on_spare &= bool(spare)
        self._publisher, self._now = Publisher(self.state, output, self._storage), 0.0
        self._troubles = Troubles(log, lambda: self._now)
        self.schedule = Schedule(self.state, self._names, self._publisher, patience, once, self._troubles)
        self.failover = Failover(self.state, self.schedule, len(sources), self._troubles) if spare else None
        self.state.keep_seconds = _keep_seconds(self.state, keep_seconds)
        self._kept_segments = self.state.keep_seconds / self.state.segment_seconds
        self.archive = Archive(output, self.state, archive_hours)
        self._playlists: dict[str, hls_writer.MediaPlaylist] = {}
        # The inputs from which each manifest was last written, so that an unchanged one is not written again.
        self._written: dict[str, object] = {}
        self._period_sources: dict[tuple[int, str], Document] = {}
        self._looked = -math.inf
        # The newest segment that viewers can get.
        self.head: Head | None = None
        self.outcomes = self._publisher.outcomes

    @property
    def _packagers(self) -> list[Packager]:
        return self._sides[self.state.on_spare]

    def look(self, now: float | None = None) -> None:
        """Read the manifests and publish what is ready.

        Errors are raised only before the first video is published, or if the packager's output is final. Otherwise they
        become warnings.
        """
        self._now = time.monotonic() if now is None else now
        try:
            self._look(self._now)
        except Exception as error:
            if self._once or not self.state.on_air:
                raise
            cause = repr(error)
            if isinstance(error, OSError) and error.filename:
                cause = f"cannot write {error.filename}: {error.strerror}"
            self._troubles.warn(f"the stream is stalled: {cause}; trying again", "stalled")
            self._looked = -math.inf
            self._make_room(error)

    def _look(self, now: float) -> None:
        changed = [packager.refresh(now) for side in self._sides for packager in side]
        if not any(changed) and not self.schedule.is_waiting and now - self._looked < _IDLE_SECONDS:
            return
        listed = [_offers(side) for side in self._sides]
        offers = self.failover.choose(listed, now) if self.failover else listed[0]
        self.schedule.step(offers, ChainMap(*(each.unreadable for each in reversed(self._packagers))), now)
        if self.state.on_air:
            self._write_manifests()
            self._write_masters()
            self.head = self.schedule.head()
            self._add_to_archive()
        elif self._once:
            names = " or ".join(packager.source.name for packager in self._packagers)
            raise UserError(f"no HLS or DASH manifest in {names} lists any video that can be read")
        self._troubles.end("stalled", "The stream is being published again.")
        self._looked = now

    def _write_manifests(self) -> None:
        state = self.state
        self._update_periods()
        for track in state.tracks.values():
            self._publisher.release(ledger.expire(track, self._kept_segments if track.video else 0))
        tracks = [track for track in state.tracks.values() if track.entries]
        oldest_run = min(min([track.entries[0].run, *(seen.run for seen in track.seen.values())]) for track in tracks)
        state.runs = [run for run in state.runs if run.number >= oldest_run]
        versions: dict[str, list[object]] = {}
        for track in tracks:
            if track.header or track.format == "DASH":
                period = state.runs[-1].periods.get(track.manifest)
                version = track.entries[-1], track.first_listed, track.ended, period and period.text
                versions.setdefault(track.manifest, []).append(version)
        if not (changed := [path for path, version in versions.items() if version != self._written.get(path)]):
            return
        texts = {path: self._manifest(path) for path in changed}
        self._storage.save(state)
        for path, text in texts.items():
            if text:
                self._output.put(path, text)
        self._output.put(originals.FILE, self._originals().encoded())
        self._written |= versions
        self._publisher.remove_unused()

    def _add_to_archive(self) -> None:
        if not self.archive.is_on:
            return
        manifests = (each for packager in self._packagers for each in packager.manifests.values())
        try:
            self.archive.add_new(_distinct_video_tracks(self.state), ChainMap(*(each.lines for each in manifests)))
        except OSError as error:
            if self._once:
                raise
            self._troubles.warn(f"the archive cannot be written, so it may miss segments: {error}", "archive")
            self._make_room(error)
        else:
            self._troubles.end("archive", "The archive is being written again.")

    def _manifest(self, path: str) -> bytes | None:
        if path.endswith(".mpd"):
            return dash_writer.manifest(self.state, path)
        if path not in self._playlists:
            self._playlists[path] = hls_writer.MediaPlaylist(self.state.tracks[f"{path}#"])
        return self._playlists[path].text()

    def _update_periods(self) -> None:
        run, current = self.state.runs[-1], self.schedule.current
        for path in {offer.path for offer in current if offer.listing.format == "DASH"}:
            offers = [offer for offer in current if offer.path == path]
            ended = all(self.state.tracks[offer.track_id].ended for offer in offers)
            # Use a variant whose manifest agrees with us on whether the stream has ended. One may end before the other,
            # or before we have published everything.
            if fitting := [offer.variant for offer in offers if offer.listing.ended == ended]:
                document = self._packagers[self._names.index(min(fitting))].manifests[path].document
                if self._period_sources.get((run.number, path)) is not document:
                    run.periods.setdefault(path, Period()).text = dash_writer.without_timelines(document.content)
                    self._period_sources[run.number, path] = document

    def _write_masters(self) -> None:
        """Write the master playlists.

        Players read one only once, so wait briefly for late tracks before omitting them.
        """
        for path, manifest in ChainMap(*(each.manifests for each in self._packagers)).items():
            if not manifest.master or not manifest.master.uris:
                continue
            addresses = {uri: self._address(path, uri) for uri in manifest.master.uris}
            if missing := [uri for uri, address in addresses.items() if not address]:
                if self._troubles.lasted(path) < self.schedule.quiet_seconds:
                    continue
                self._troubles.warn(f"{path} is published without {missing[0]!r:.100}, which has no segments", path)
            else:
                self._troubles.end(path, f"{path} now has all its playlists.")
            copies = (packager.manifests.get(path) for packager in self._packagers)
            variants = [manifest.master, *(each.master for each in copies if each and each.master)]
            unknown = [uri for uri, rate in manifest.master.bandwidths.items() if not rate and addresses[uri]]
            measured = {uri: self._peak_rate(resolved(path, uri)) for uri in unknown}
            if text := hls_writer.master(variants, addresses, measured):
                self._output.put(path, text)

    def _peak_rate(self, playlist: str) -> int:
        """Return the highest bit rate among a playlist's newest segments."""
        track = self.state.tracks.get(f"{playlist}#")
        entries = [each for each in track.entries[-NEWEST:] if each.seconds and not each.gap] if track else []
        return max((math.ceil(8 * self._output.size(each.path) / each.seconds) for each in entries), default=1)

    def _address(self, master: str, uri: str) -> str | None:
        with suppress(ValueError):
            if (path := resolved(master, uri)) in self._written:
                return relative(master, path)
        return None

    def _originals(self) -> Originals:
        state, renditions = self.state, {}
        most = state.next_segment if self._once else max(self._kept_segments, _MOST_ORIGINALS)
        for name, track in _distinct_video_tracks(state).items():
            renditions[name] = [
                Original(e.sequence, e.seconds, e.path, e.marked, e.init, [*e.key_lines], [*e.key_files])
                for e in track.entries[track.index(state.next_segment - math.ceil(most)) :]
                if e.part is None and not e.gap
            ]
        return Originals(state.event_created, state.segment_seconds, renditions, len(self._names))

    def _make_room(self, error: Exception) -> None:
        """If the disk is full, delete the older video that is kept for the watcher. Staying on air matters more."""
        if not isinstance(error, OSError) or error.errno not in (errno.ENOSPC, errno.EDQUOT):
            return
        expired = [entry for track in self.state.tracks.values() for entry in ledger.expire(track, 0)]
        if expired:
            self._troubles.warn("older video, which `tracer watch` may need, is removed to make room")
        elif self.archive.seconds:
            with suppress(OSError):
                self.archive.drop_oldest()
            self._troubles.warn(f"the disk is full, so the archive is shortened to {self.archive.length}")
        self._publisher.release(expired)
        with suppress(OSError):
            self._publisher.remove_unused()


def _offers(packagers: list[Packager]) -> list[Offer]:
    return [offer for packager in packagers for manifest in packager.manifests.values() for offer in manifest.offers]


def _state(storage: Storage, event: tuple[str, float] | None, first_segment: int) -> State:
    stored = storage.load()
    if event is None:
        assert stored, "without the event, there must be a stored state"
        return stored
    if stored and stored.event_created != event[0]:
        storage.discard(stored)
    return resumed(stored, *event, first_segment)


def _keep_seconds(state: State, asked: float | None) -> float:
    """A restart deletes more only if it is asked to, and then says so."""
    spans = (track.entries[-1].sequence + 1 - track.entries[0].sequence for track in _video_tracks(state).values())
    held = max(spans, default=0) * state.segment_seconds
    # An earlier release did not store the setting, so go by what it kept.
    before = max(held, KEEP_SECONDS) if state.keep_seconds is None else state.keep_seconds
    if asked is None and before != KEEP_SECONDS:
        log.info(f"Video is kept for {before:g} seconds, as before. --keep-seconds changes that.")
    elif asked is not None and asked < min(before, held):
        log.warning(f"--keep-seconds {asked:g} deletes video that was being kept for {before:g} seconds")
    return before if asked is None else asked


def _video_tracks(state: State) -> dict[str, Track]:
    return {name: track for name, track in state.tracks.items() if track.video and track.entries}


def _distinct_video_tracks(state: State) -> dict[str, Track]:
    """Return the video tracks, without DASH tracks that use the same files as an HLS track."""
    video = _video_tracks(state)
    in_hls = {entry.path for track in video.values() if track.format == "HLS" for entry in track.entries[-100:]}
    return {
        name: track
        for name, track in video.items()
        if track.format == "HLS" or not any(entry.path in in_hls for entry in track.entries[-100:])
    }
