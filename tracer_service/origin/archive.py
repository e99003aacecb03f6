"""Keeping the variants of one small rendition for the whole match. media/manifests/archive.py has the format."""

import hashlib
import math
import posixpath
import shutil
from collections.abc import Mapping
from datetime import timedelta

from tracer_service.media.manifests import archive
from tracer_service.media.manifests.archive import Index
from tracer_service.media.manifests.originals import Original
from tracer_service.origin.core.state import Entry, State, Track
from tracer_service.origin.output import OutputFolder
from tracer_service.system.log import Log

log = Log(__name__)
# The watcher compares pictures at 480×270. A smaller rendition reads worse, and a larger one hardly better.
_LEAST_LINES = 270
_PAGE_SECONDS = 300
# A rendition that is this many segments behind the head has stopped, and the next best is archived in its place.
_STOPPED = 5


class Archive:
    def __init__(self, output: OutputFolder, state: State, hours: float | None) -> None:
        """With `hours` None, an archive that exists keeps its length."""
        self._output, self._state = output, state
        self._page_segments = math.ceil(_PAGE_SECONDS / state.segment_seconds)
        # The lowest number that may still be archived, and how many segments the last page has.
        self._next = self._in_last_page = 0
        self._index = stored = self._stored()
        if stored.event_created != state.event_created:
            log.warning("the archive is of a deleted event of this name, so it is deleted too")
            self._index = stored._replace(event_created=state.event_created)
            self._keep([])
        for page in self._index.pages[-1:]:
            listed = archive.read_list(self._output.read(archive.list_of(page)) or b"")
            self._next = max([page, *(each.number + 1 for _, each in listed)])
            self._in_last_page = len(listed)
        if hours is None and stored.hours:
            log.info(f"The archive keeps {stored.hours:g} hours, as before. --archive-hours changes that.")
        elif hours is not None and hours != stored.hours:
            self._index, before = self._index._replace(hours=hours), self.seconds
            self._keep(self._unexpired())
            if self.seconds < before:
                log.warning(f"--archive-hours {hours:g} shortens the archive from {_clock(before)} to {self.length}")

    @property
    def seconds(self) -> float:
        """How much video it holds. Segment numbers would not tell, because they may jump."""
        pages = len(self._index.pages)
        return ((pages - 1) * self._page_segments + self._in_last_page) * self._state.segment_seconds if pages else 0

    @property
    def length(self) -> str:
        return _clock(self.seconds)

    @property
    def is_on(self) -> bool:
        return self._index.hours > 0

    def add_new(self, tracks: Mapping[str, Track], lines: Mapping[str, int]) -> None:
        """Archive the segments that are new in these video tracks. `lines` has the heights that are known."""
        order = sorted(tracks, key=lambda name: self._rank(tracks[name], lines.get(name)))
        numbers = {each.sequence for track in tracks.values() for each in track.entries[track.index(self._next) :]}
        for number in sorted(numbers):
            choices = []
            for name in order:
                track = tracks[name]
                if entry := _whole(track, number):
                    choices.append((name, entry))
                    continue
                last = track.entries[-1]
                is_coming = last.sequence + (last.part is None) <= number and not track.ended
                if is_coming and not choices and last.sequence + _STOPPED >= self._state.next_segment:
                    return
            # Only a marked segment can be read, and an unmarked one still helps to follow a clip.
            if chosen := next((each for each in choices if each[1].marked), next(iter(choices), None)):
                self._add(*chosen)
            self._next = number + 1

    def drop_oldest(self) -> None:
        self._keep(self._index.pages[1:])

    def _stored(self) -> Index:
        content = self._output.read(archive.INDEX)
        return archive.read_index(content) if content is not None else Index(self._state.event_created, 0, [])

    def _rank(self, track: Track, lines: int | None) -> tuple[float, int]:
        """The smallest that has enough lines comes first. Of the others, the largest is likeliest to read well."""
        if lines and lines >= _LEAST_LINES:
            return lines, 0
        newest = next((each for each in reversed(track.entries) if not each.gap and each.part is None), None)
        return math.inf, -(lines or (self._output.size(newest.path) if newest else 0))

    def _add(self, rendition: str, entry: Entry) -> None:
        if not self._index.pages or self._in_last_page >= self._page_segments:
            self._keep([*self._unexpired(), entry.sequence])
            self._in_last_page = 0
        page = self._index.pages[-1]

        def kept(path: str, name: str = "") -> str:
            name = name or hashlib.sha256(path.encode()).hexdigest()[:16]
            self._output.link(path, target := f"{archive.FOLDER}/{page}/{name}{posixpath.splitext(path)[1]}")
            return target

        path, init = kept(entry.path, str(entry.sequence)), entry.init and kept(entry.init)
        keys = [*entry.key_lines], [*map(kept, entry.key_files)]
        segment = Original(entry.sequence, entry.seconds, path, entry.marked, init, *keys)
        self._output.append(archive.list_of(page), archive.line(rendition, segment))
        self._in_last_page += 1

    def _unexpired(self) -> list[int]:
        """A page expires once the pages after it hold all the hours."""
        spare_seconds = self.seconds - self._index.hours * 3600
        expired = max(math.floor(spare_seconds / (self._page_segments * self._state.segment_seconds)), 0)
        return self._index.pages[expired:] if self.is_on else []

    def _keep(self, pages: list[int]) -> None:
        # Delete first, because on a full disk the index cannot be written before that.
        for page in set(self._index.pages) - set(pages):
            shutil.rmtree(self._output.root / archive.FOLDER / str(page), ignore_errors=True)
        self._index = self._index._replace(pages=[each for each in self._index.pages if each in pages])
        self._output.put(archive.INDEX, (index := self._index._replace(pages=pages)).encoded(), durably=True)
        self._index = index


def _whole(track: Track, number: int) -> Entry | None:
    entries = track.entries[track.index(number) : track.index(number + 1)]
    return next((each for each in entries if each.part is None and not each.gap), None)


def _clock(seconds: float) -> str:
    return str(timedelta(seconds=round(seconds)))
