"""The media files in the event's folder: writing each piece with its init segment and keys, and removing old ones."""

import hashlib
import posixpath
from collections import Counter
from dataclasses import replace
from datetime import datetime, timedelta
from urllib.parse import urlsplit

from tracer_service.origin.core import ledger, variants
from tracer_service.origin.core.paths import relative, servable
from tracer_service.origin.core.state import Entry, State, Track
from tracer_service.origin.core.variants import Copy
from tracer_service.origin.output import OutputFolder
from tracer_service.origin.storage import Storage

# How many names of init segments and keys are remembered. The least recently used is forgotten first.
_REMEMBERED_NAMES = 1000


class Publisher:
    def __init__(self, state: State, output: OutputFolder, storage: Storage) -> None:
        self._state, self._output, self._storage = state, output, storage
        # How many entries need each file, and which of the files are marked.
        self._uses: Counter[str] = Counter()
        self._marked: set[str] = set()
        self._unused: set[str] = set()
        # Counts of video segments since this process started. A dropped one is a gap in the playlist.
        self.outcomes = {"marked": 0, "unmarked": 0, "dropped": 0}
        for track in state.tracks.values():
            self._count(track.entries)

    def write(self, track: Track, entry: Entry, copy: Copy, marked: list[bytes]) -> Entry:
        # HLS and DASH may share a file, which must not be rewritten once either manifest has listed it.
        is_shared = entry.path in self._uses
        if not is_shared and marked:
            self._output.add_marked(entry.path, entry.sequence, *marked)
        elif not is_shared:
            self._output.add_unmarked(entry.path, copy.unmarked)
        address, run = copy.piece.init, self._state.runs[-1]
        init = self._share(ledger.path_of(track, run, address), copy.init) if address else None
        key_lines, key_files = self._keys(track, copy)
        return replace(
            entry,
            marked=entry.path in self._marked if is_shared else bool(marked),
            init=init,
            key_lines=key_lines,
            key_files=key_files,
            clock=entry.clock or _next_clock(track, entry),
        )

    def added(self, track_id: str, entries: list[Entry]) -> None:
        self._count(entries)
        self._storage.add(track_id, entries)
        for entry in entries:
            if self._state.tracks[track_id].video and entry.part is None:
                self.outcomes["dropped" if entry.gap else "marked" if entry.marked else "unmarked"] += 1

    def release(self, entries: list[Entry]) -> None:
        """Mark the entries' files for deletion by the next `remove_unused`, unless another entry needs them."""
        for path in (path for entry in entries for path in entry.files):
            self._uses[path] -= 1
            if not self._uses[path]:
                del self._uses[path]
                self._marked.discard(path)
                self._unused.add(path)

    def remove_unused(self) -> None:
        while self._unused:
            if (path := self._unused.pop()) not in self._uses:
                self._output.remove(path)

    def _count(self, entries: list[Entry]) -> None:
        self._uses.update(path for entry in entries for path in entry.files)
        self._marked.update(entry.path for entry in entries if entry.marked)

    def _keys(self, track: Track, copy: Copy) -> tuple[tuple[str, ...], tuple[str, ...]]:
        """Publish the piece's local keys, and return its EXT-X-KEY lines and key files.

        A key that belongs to a key server is never published, even if we were given a copy for padding.
        """
        lines, files = [], []
        for key in copy.piece.keys:
            if not variants.is_local(key) or key not in copy.keys:
                lines.append(key.line)
                continue
            name = self._state.runs[-1].prefix + posixpath.basename(urlsplit(key.uri).path)
            files.append(self._share(servable(posixpath.join(posixpath.dirname(track.manifest), name)), copy.keys[key]))
            lines.append(key.line.replace(f'"{key.uri}"', f'"{relative(track.manifest, files[-1])}"'))
        return tuple(lines), tuple(files)

    def _share(self, path: str, content: bytes) -> str:
        """Publish an init segment or a key, and return its path.

        Changed content gets a new name, because caches and players keep the old content.
        """
        digest, shared = hashlib.sha256(content).hexdigest()[:16], self._state.shared
        shared[path] = first_digest = shared.pop(path, digest)
        if len(shared) > _REMEMBERED_NAMES:
            del shared[next(iter(shared))]
        if first_digest != digest:
            path = posixpath.join(posixpath.dirname(path), f"{digest[:8]}-{posixpath.basename(path)}")
        if path not in self._uses:
            self._output.add_unmarked(path, content)
        return path


def _next_clock(track: Track, entry: Entry) -> str | None:
    """Extrapolate a segment's EXT-X-PROGRAM-DATE-TIME from the previous one.

    A packager may date only its first segment, but a playlist with a date range must always contain a date.
    """
    last = track.entries[-1] if track.entries else None
    if not last or not last.clock or last.part is not None or last.timeline != entry.timeline:
        return None
    seconds = last.seconds * (entry.sequence - last.sequence)
    return (datetime.fromisoformat(last.clock) + timedelta(seconds=seconds)).isoformat(timespec="milliseconds")
