"""What the origin remembers in .origin.json, so that a restart reuses no number and no name.

Version 1, pinned by a fixture. A *run* is one life of the packager; a *track* is one rendition in one manifest.
"""

import json
from itertools import takewhile
from pathlib import Path

from pydantic import BaseModel

from tracer_service.delivery.manifests.listing import Format

FILE, VERSION = ".origin.json", 1


class Entry(BaseModel):
    """A published piece. Paths are from the top of the event's folder."""

    path: str
    run: int
    ordinal: int
    part: int | None = None
    # HLS's media sequence number. For video, that is the tracer's segment number.
    sequence: int
    marked: bool = False
    seconds: float
    independent: bool = True
    init: str | None = None
    key_lines: list[str] = []
    key_files: list[str] = []
    timeline: int = 0
    clock: str | None = None
    tags: list[str] = []
    ticks: tuple[int, int] | None = None

    @property
    def files(self) -> list[str]:
        return [self.path, *self.key_files, *filter(None, [self.init])]


class Seen(BaseModel):
    """The last whole segment that a variant listed, by which a restart of its packager shows."""

    run: int
    ordinal: int
    uri: str
    digest: str
    epoch: str | None
    ended: bool


class Track(BaseModel):
    manifest: str
    name: str
    format: Format
    video: bool
    entries: list[Entry] = []
    seen: dict[str, Seen] = {}
    # Seconds that the packager lists; None until it has dropped a segment.
    window: float | None = None
    ended: bool = False

    @property
    def title(self) -> str:
        return f"{self.manifest} ({self.name})" if self.name else self.manifest

    def recent(self, windows: int) -> list[Entry]:
        left = float("inf") if self.window is None else windows * self.window + 0.01
        kept: list[Entry] = []
        for entry in reversed(self.entries):
            left -= entry.seconds if entry.part is None else 0
            if left < 0 and kept:
                break
            kept.append(entry)
        return kept[::-1]

    def listed(self) -> list[Entry]:
        """A manifest cannot skip a number, so it starts after the last gap."""
        entries = self.recent(1)
        pairs = zip(entries[-2::-1], entries[::-1], strict=False)
        joined = sum(1 for _ in takewhile(lambda pair: pair[1].sequence - pair[0].sequence <= 1, pairs))
        return entries[-joined - 1 :]


class Period(BaseModel):
    """A run's share of a DASH manifest."""

    # The packager's latest manifest.
    text: str = ""
    # Where it starts on our timeline, and how much of the packager's own is left out before that.
    start: float | None = None
    skipped: float = 0.0
    end: float = 0.0


class Run(BaseModel):
    number: int
    first_segment: int
    # Before each file's name, as a restarted packager uses its names again.
    prefix: str
    # What to add to a piece's ordinal, and to its count of discontinuities.
    offsets: dict[Format, int]
    timeline_offset: int
    # Where each low-latency part is a segment of the code; otherwise None.
    parts_per_segment: int | None
    periods: dict[str, Period] = {}


class State(BaseModel):
    version: int = VERSION
    event_created: str
    segment_seconds: float
    next_segment: int = 0
    runs: list[Run] = []
    earlier_runs: int = 0
    tracks: dict[str, Track] = {}
    # The digest of each published init segment and key.
    shared: dict[str, str] = {}
    # For each DASH manifest, when our timeline began, in seconds since the epoch.
    began: dict[str, float] = {}

    @property
    def run_count(self) -> int:
        return self.runs[-1].number if self.runs else self.earlier_runs

    @property
    def files(self) -> set[str]:
        return {path for track in self.tracks.values() for entry in track.entries for path in entry.files}


def load(folder: Path) -> State | None:
    try:
        stored = json.loads((folder / FILE).read_bytes())
        if stored["version"] <= VERSION:
            return State.model_validate(stored)
    except FileNotFoundError:
        return None
    except (ValueError, KeyError, TypeError):
        raise ValueError(f"{folder / FILE} is damaged; delete {folder}, and numbers go on from the head") from None
    raise ValueError(f"{folder / FILE} has version {stored['version']}, but this tracer reads up to {VERSION}")


def resumed(stored: State | None, event_created: str, segment_seconds: float, lowest_unused: int) -> State:
    """The state to go on from. A deleted namesake's stream counts as an earlier run, so that its names stay unused."""
    state = stored or State(event_created=event_created, segment_seconds=segment_seconds)
    if state.event_created != event_created:
        state = State(event_created=event_created, segment_seconds=segment_seconds, earlier_runs=state.run_count)
    state.next_segment = max(state.next_segment, lowest_unused)
    return state
