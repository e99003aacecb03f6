"""What the origin remembers, so that a restart reuses no number and no name. storage.py keeps it on disk."""

from bisect import bisect_left
from dataclasses import dataclass, field

from tracer_service.media.manifests.listing import Format, Header


@dataclass(frozen=True, slots=True, kw_only=True)
class Entry:
    """A published segment or part. Paths are relative to the event's folder."""

    path: str
    run: int
    ordinal: int
    part: int | None = None
    # HLS's media sequence number. For video, it is also the event's segment number.
    sequence: int
    marked: bool = False
    # A segment that the packager lost. It is listed, so that the numbers stay in place, but has no file.
    gap: bool = False
    seconds: float
    independent: bool = True
    init: str | None = None
    key_lines: tuple[str, ...] = ()
    key_files: tuple[str, ...] = ()
    # HLS's discontinuity sequence number.
    timeline: int = 0
    clock: str | None = None
    tags: tuple[str, ...] = ()
    ticks: tuple[int, int] | None = None
    # A fingerprint of the packager's file for each variant. See variants.fingerprint.
    fingerprints: dict[str, str] = field(default_factory=dict)
    # Video only. See Copy.source_seconds.
    source_seconds: float | None = None

    @property
    def files(self) -> list[str]:
        return [*([] if self.gap else [self.path]), *self.key_files, *filter(None, [self.init])]


@dataclass(frozen=True)
class Seen:
    """The last ordinal that one variant of a track has listed, and in which run."""

    run: int
    ordinal: int
    # DASH's availabilityStartTime.
    epoch: str | None


@dataclass
class Track:
    manifest: str
    name: str
    format: Format
    video: bool
    # In ascending order of sequence number. Entries are kept for a while after they leave the manifest.
    entries: list[Entry] = field(default_factory=list)
    seen: dict[str, Seen] = field(default_factory=dict)
    # The ordinal of the track's first entry in the current run.
    first_ordinal: int = 0
    # How many segments the packager lists; None until it has dropped one.
    window: int | None = None
    # The first sequence number in our manifest. It never falls.
    first_listed: int = 0
    ended: bool = False
    # Set once, at the first segment, because RFC 8216 does not allow these tags to change.
    header: Header | None = None
    # Each EXT-X-DATERANGE line, with the sequence number that it precedes.
    dateranges: dict[str, int] = field(default_factory=dict)
    # The packager's file name that sorts last in this run, under the keys "segment" and "part".
    highest_names: dict[str, str] = field(default_factory=dict)

    @property
    def title(self) -> str:
        return f"{self.manifest} ({self.name})" if self.name else self.manifest

    def last_in(self, run: int) -> Entry | None:
        return self.entries[-1] if self.entries and self.entries[-1].run == run else None

    def index(self, sequence: int) -> int:
        """Return the index of the first entry whose sequence number is at least `sequence`."""
        return bisect_left(self.entries, sequence, key=lambda entry: entry.sequence)

    def listed(self) -> list[Entry]:
        return self.entries[self.index(self.first_listed) :]


@dataclass
class Period:
    """The period that represents one run in a DASH manifest."""

    # The packager's latest manifest.
    text: str = ""
    # In seconds: where the period starts on our timeline, and how much of the start of the packager's period is left
    # out.
    start: float | None = None
    skipped: float = 0.0
    end: float = 0.0


@dataclass
class Run:
    number: int
    first_segment: int
    # Added to the front of each file's name, because a restarted packager reuses its names.
    prefix: str
    # `offsets` turn ordinals into segment numbers. `timeline_offset` is added to the packager's count of
    # discontinuities.
    offsets: dict[Format, int]
    timeline_offset: int
    # Set only if each low-latency part is a segment of the code.
    parts_per_segment: int | None
    periods: dict[str, Period] = field(default_factory=dict)
    # Whether the packager's names may repeat within the run. HLS names then get the sequence number too.
    renames: bool = False


@dataclass
class State:
    event_created: str
    segment_seconds: float
    next_segment: int = 0
    runs: list[Run] = field(default_factory=list)
    earlier_runs: int = 0
    tracks: dict[str, Track] = field(default_factory=dict)
    # For each name of an init segment or key, the digest of the first content that was published under it.
    shared: dict[str, str] = field(default_factory=dict)
    # For each DASH manifest, when our timeline began, in seconds since the epoch.
    began: dict[str, float] = field(default_factory=dict)
    # Whether the current run follows the spare packager.
    on_spare: bool = False
    # How long video is kept for watchers. None in the states of earlier releases.
    keep_seconds: float | None = None

    @property
    def run_count(self) -> int:
        return self.runs[-1].number if self.runs else self.earlier_runs

    @property
    def on_air(self) -> bool:
        return any(track.video and track.entries for track in self.tracks.values())


def resumed(stored: State | None, event_created: str, segment_seconds: float, lowest_unused: int) -> State:
    """Return the state to continue from.

    If the stored state belongs to a deleted event of the same name, its runs count as earlier runs, so that their file
    names are not reused.
    """
    state = stored or State(event_created, segment_seconds)
    if state.event_created != event_created:
        state = State(event_created, segment_seconds, earlier_runs=state.run_count)
    state.next_segment = max(state.next_segment, lowest_unused)
    return state
