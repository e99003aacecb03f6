"""Copying one piece into the event's folder, with the init segment and keys that it needs."""

import hashlib
import posixpath
from urllib.parse import urlsplit

from tracer_service.delivery.manifests.listing import Address
from tracer_service.delivery.origin.hls_writer import relative
from tracer_service.delivery.origin.output import OutputFolder
from tracer_service.delivery.origin.packager import resolved, servable
from tracer_service.delivery.origin.state import Entry, Run, State, Track
from tracer_service.delivery.origin.variants import Copy


class Publisher:
    def __init__(self, state: State, output: OutputFolder) -> None:
        self._state, self._output = state, output

    def path_of(self, track: Track, run: Run, address: Address) -> str:
        """A byte range becomes a file of its own, so that each variant can be padded, and cached, apart."""
        folder, name = posixpath.split(resolved(track.manifest, address.uri))
        stem, ending = posixpath.splitext(name)
        span = f"-{address.span[0]}-{address.span[1]}" if address.span else ""
        return posixpath.join(folder, f"{run.prefix}{stem}{span}{ending}")

    def add(self, track: Track, run: Run, copy: Copy, sequence: int, pair: tuple[bytes, bytes] | None) -> None:
        piece, path = copy.piece, self.path_of(track, run, copy.piece.address)
        # HLS and DASH may share a file, which must not change once either has named it.
        twin = next(
            (
                each
                for other in self._state.tracks.values()
                for each in other.entries[-200:]
                if each.path == path and other is not track
            ),
            None,
        )
        if not twin and pair:
            self._output.add_marked(path, sequence, *pair)
        elif not twin:
            self._output.add_unmarked(path, copy.content)
        key_lines, key_files = self._keys(track, run, copy)
        track.entries.append(
            Entry(
                path=path,
                run=run.number,
                ordinal=piece.ordinal,
                part=piece.part,
                sequence=sequence,
                marked=twin.marked if twin else bool(pair),
                seconds=piece.seconds,
                independent=piece.independent,
                init=self._share(self.path_of(track, run, piece.init), copy.init) if piece.init else None,
                key_lines=key_lines,
                key_files=key_files,
                timeline=piece.timeline + run.timeline_offset,
                clock=piece.clock,
                tags=list(piece.tags),
                ticks=piece.ticks,
            )
        )

    def _keys(self, track: Track, run: Run, copy: Copy) -> tuple[list[str], list[str]]:
        """A key at another server stays there, even if we were given a copy for padding."""
        lines, files = [], []
        for key in copy.piece.keys:
            if urlsplit(key.uri).scheme or key.uri.startswith("//") or key not in copy.keys:
                lines.append(key.line)
                continue
            name = run.prefix + posixpath.basename(urlsplit(key.uri).path)
            files.append(self._share(servable(posixpath.join(posixpath.dirname(track.manifest), name)), copy.keys[key]))
            lines.append(key.line.replace(f'"{key.uri}"', f'"{relative(track.manifest, files[-1])}"'))
        return lines, files

    def _share(self, path: str, content: bytes) -> str:
        """Other content never gets the same name, as caches and players remember it."""
        digest, shared = hashlib.sha256(content).hexdigest()[:16], self._state.shared
        if shared.get(path, digest) != digest:
            path = posixpath.join(posixpath.dirname(path), f"{digest[:8]}-{posixpath.basename(path)}")
        if path not in shared:
            self._output.add_unmarked(path, content)
            shared[path] = digest
        return path
