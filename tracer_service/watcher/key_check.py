"""Checking that a watcher has the keys of an event's newest originals, before any pirate needs them."""

from contextlib import suppress

import av

from tracer_service.watcher.content_keys import MissingKey
from tracer_service.watcher.origin import Origin, Unreadable


class KeyCheck:
    def __init__(self, origin: Origin, event_created: str) -> None:
        self._origin, self.event_created = origin, event_created
        # For each rendition, the number of the latest segment that could be opened.
        self._opened: dict[str, int] = {}
        self.problems: list[str] = []

    def run(self) -> None:
        """Open each rendition's newest segment, and set `problems`. This blocks while it reads the origin."""
        problems = []
        # Other faults are not about keys. This watcher's origin may not carry the event at all.
        with suppress(OSError, ValueError):
            for name, originals in self._origin.first_listing(self.event_created).renditions.items():
                if not originals or self._opened.get(name) == (newest := originals[-1]).number:
                    continue
                try:
                    if container := self._origin.open(newest, 0):
                        container.close()
                        self._opened[name] = newest.number
                except (MissingKey, Unreadable) as error:
                    problems.append(str(error))
                except (av.FFmpegError, ValueError):
                    continue
        self.problems = list(dict.fromkeys(problems))
