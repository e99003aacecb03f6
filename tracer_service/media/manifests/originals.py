"""The origin's list of its recent video segments, from which `tracer watch` finds the variants of each.

The list reaches further back than the manifests do, because pirates run behind the live edge. The file's name starts
with a dot, so the edge never serves it to a viewer.

Version 2 adds `variants`. A list of two variants is written as version 1, so that earlier watchers can read it.
"""

import json
from typing import NamedTuple

from tracer_service.errors import UserError
from tracer_service.tracing.settings import MAX_VARIANTS

FILE, VERSION = ".originals.json", 2


class Original(NamedTuple):
    """One segment of one rendition. Paths are relative to the event's folder, and omit the variant's folder."""

    number: int
    seconds: float
    path: str
    marked: bool
    init: str | None
    # The segment's EXT-X-KEY lines, and the paths of those keys that the origin publishes itself.
    key_lines: list[str]
    key_files: list[str]

    @property
    def files(self) -> list[str]:
        return [self.path, *self.key_files, *filter(None, [self.init])]


class Originals(NamedTuple):
    event_created: str
    segment_seconds: float
    # Each rendition's segments, oldest first.
    renditions: dict[str, list[Original]]
    variants: int = 2

    @property
    def files(self) -> set[str]:
        return {path for segments in self.renditions.values() for segment in segments for path in segment.files}

    def encoded(self) -> bytes:
        stored = {"version": VERSION if self.variants > 2 else 1, **self._asdict()}
        if self.variants == 2:
            del stored["variants"]
        return json.dumps(stored, separators=(",", ":")).encode()


def read(content: bytes) -> Originals:
    try:
        stored = json.loads(content)
        if stored["version"] <= VERSION:
            renditions = {name: [Original(*each) for each in rows] for name, rows in stored["renditions"].items()}
            if (variants := stored.get("variants", 2)) not in range(2, MAX_VARIANTS + 1):
                raise ValueError
            return Originals(stored["event_created"], float(stored["segment_seconds"]), renditions, variants)
    except (ValueError, KeyError, TypeError, AttributeError):
        raise UserError(f"the origin's {FILE} is damaged") from None
    raise UserError(f"the origin's {FILE} has version {stored['version']}, but this tracer reads up to {VERSION}")
