"""Which video segments stay on disk for `tracer watch` after the manifests have dropped them."""

from contextlib import suppress
from pathlib import Path

from tracer_service.delivery.manifests import originals
from tracer_service.delivery.manifests.originals import Original, Originals
from tracer_service.delivery.origin.state import State, Track

# Enough for a pirate who is five minutes behind, and for the watcher to find the place.
KEEP_SECONDS = 360.0


def load(folder: Path) -> Originals | None:
    """A missing or damaged list is made again from the state, and only the older segments are lost."""
    with suppress(FileNotFoundError, ValueError):
        return originals.read((folder / originals.FILE).read_bytes())
    return None


def updated(before: Originals | None, state: State, keep_seconds: float) -> Originals:
    """The state's video segments, and those of `before` from the last `keep_seconds`."""
    earlier = before.renditions if before and before.event_created == state.event_created else {}
    oldest = state.next_segment - keep_seconds / state.segment_seconds
    renditions = {}
    for name, track in _distinct_video_tracks(state).items():
        current = [
            Original(each.sequence, each.seconds, each.path, each.marked, each.init, each.key_lines, each.key_files)
            for each in track.entries
            if each.part is None
        ]
        first = current[0].number if current else state.next_segment
        renditions[name] = [each for each in earlier.get(name, ()) if oldest <= each.number < first] + current
    return Originals(state.event_created, state.segment_seconds, renditions)


def _distinct_video_tracks(state: State) -> dict[str, Track]:
    """HLS and DASH often name the same files, which need only be listed once."""
    video = {name: track for name, track in state.tracks.items() if track.video and track.entries}
    in_hls = {entry.path for track in video.values() if track.format == "HLS" for entry in track.entries}
    return {
        name: track
        for name, track in video.items()
        if track.format == "HLS" or not any(entry.path in in_hls for entry in track.entries)
    }
