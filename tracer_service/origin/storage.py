"""The origin's state on disk. Every version is pinned by a fixture.

Version 1 had everything in .origin.json, which is too much to write for each segment of a long window. In version 2 the
entries are appended to pages, `.origin-N.jsonl`, and .origin.json has the rest. It also has the length of each page,
so replacing it commits the new entries. Version 3 adds `on_spare`, `keep_seconds` and the entries' `source_seconds`.
"""

import json
import os
from collections import defaultdict
from dataclasses import replace
from itertools import pairwise
from pathlib import Path
from typing import Any

from pydantic import TypeAdapter

from tracer_service.errors import UserError
from tracer_service.origin.core.state import Entry, State
from tracer_service.origin.output import OutputFolder

FILE, VERSION = ".origin.json", 3
_PAGE_BYTES = 1 << 20
_STATE, _LINE = TypeAdapter(State), TypeAdapter(tuple[str, Entry])


class Storage:
    def __init__(self, output: OutputFolder) -> None:
        self._output = output
        # For each page: its committed length, and the highest sequence number that it holds for each track.
        self._lengths: dict[int, int] = {}
        self._highest: dict[int, dict[str, int]] = defaultdict(dict)
        self._unsaved: list[tuple[str, Entry]] = []

    def load(self) -> State | None:
        folder = self._output.root
        try:
            stored = json.loads((folder / FILE).read_bytes())
        except (FileNotFoundError, NotADirectoryError):
            return None
        except ValueError:
            stored = {}
        try:
            if stored["version"] <= VERSION:
                return self._from_version_1(stored) if stored["version"] == 1 else self._from_pages(stored)
        except (ValueError, KeyError, TypeError, FileNotFoundError):
            raise UserError(f"{folder / FILE} is damaged; delete {folder}, and numbers go on from the head") from None
        raise UserError(f"{folder / FILE} has version {stored['version']}, but this tracer reads up to {VERSION}")

    def discard(self, stored: State) -> None:
        """Delete every file that `stored` lists. Used when the state belongs to a deleted event of the same name."""
        for track in stored.tracks.values():
            (self._output.root / track.manifest).unlink(missing_ok=True)
            for path in {path for entry in track.entries for path in entry.files}:
                self._output.remove(path)
        self._highest.clear()
        self._unsaved.clear()

    def add(self, track_id: str, entries: list[Entry]) -> None:
        self._unsaved += [(track_id, entry) for entry in entries]

    def save(self, state: State) -> None:
        self._append()
        oldest = {name: track.entries[0].sequence for name, track in state.tracks.items() if track.entries}
        needed = {
            page: length
            for page, length in self._lengths.items()
            if any(highest >= oldest[name] for name, highest in self._highest[page].items())
        }
        bare = replace(state, tracks={name: replace(track, entries=[]) for name, track in state.tracks.items()})
        stored = {"version": VERSION, **_STATE.dump_python(bare, mode="json"), "oldest": oldest, "pages": needed}
        self._output.put(FILE, json.dumps(stored, separators=(",", ":")).encode(), durably=True)
        for page in self._lengths.keys() - needed.keys():
            self._page(page).unlink(missing_ok=True)
            del self._lengths[page], self._highest[page]

    def _page(self, number: int) -> Path:
        return self._output.root / f".origin-{number}.jsonl"

    def _append(self) -> None:
        if not self._unsaved:
            return
        page = max(self._lengths, default=0)
        page += self._lengths.get(page, _PAGE_BYTES) >= _PAGE_BYTES
        lines = b"".join(_LINE.dump_json(each, exclude_defaults=True) + b"\n" for each in self._unsaved)
        try:
            with self._page(page).open("ab") as file:
                # A crash or a full disk may have left lines that were never committed.
                file.truncate(self._lengths.get(page, 0))
                file.write(lines)
                file.flush()
                os.fsync(file.fileno())
        except OSError as error:
            raise OSError(error.errno, error.strerror, str(self._page(page))) from None
        self._lengths[page] = self._lengths.get(page, 0) + len(lines)
        self._highest[page] |= {name: entry.sequence for name, entry in self._unsaved}
        self._unsaved = []

    def _from_pages(self, stored: dict[str, Any]) -> State:
        state = _STATE.validate_python(stored)
        self._lengths = {int(page): length for page, length in stored["pages"].items()}
        for page, length in sorted(self._lengths.items()):
            if len(content := self._page(page).read_bytes()[:length]) < length:
                raise ValueError("a page is cut short")
            for name, entry in map(_LINE.validate_json, content.splitlines()):
                self._highest[page][name] = entry.sequence
                if entry.sequence >= stored["oldest"][name]:
                    state.tracks[name].entries.append(entry)
        return state

    def _from_version_1(self, stored: dict[str, Any]) -> State:
        for track in stored["tracks"].values():
            entries = track["entries"]
            whole = [entry for entry in entries if entry["part"] is None]
            for variant, seen in track["seen"].items():
                for entry in whole:
                    if (entry["run"], entry["ordinal"]) == (seen["run"], seen["ordinal"]) and seen["digest"]:
                        entry.setdefault("fingerprints", {})[variant] = seen["digest"]
            if entries:
                track |= _window_from_version_1(entries, whole, track["window"])
        state = _STATE.validate_python(stored)
        for name, each in state.tracks.items():
            self.add(name, each.entries)
        return state


def _window_from_version_1(entries: list[Any], whole: list[Any], seconds: float | None) -> dict[str, Any]:
    """Convert a version 1 track's window.

    Version 1 stored the window in seconds, and listed the segments that fitted in it after the last missing number.
    """
    starts = [after["sequence"] for before, after in pairwise(entries) if after["sequence"] > before["sequence"] + 1]
    window, left = 0, (seconds or 0) + 0.01
    for entry in reversed(whole):
        left -= entry["seconds"]
        window += left >= 0
    if window:
        starts.append(whole[-window]["sequence"])
    run = [entry for entry in entries if entry["run"] == entries[-1]["run"]]
    return {
        "window": window or None,
        "first_listed": max([entries[0]["sequence"], *starts]),
        "first_ordinal": run[0]["ordinal"],
        "highest_names": {"segment" if entry["part"] is None else "part": entry["path"] for entry in run},
    }
