"""The format of the origin's archive, from which `tracer watch` reads a recording after the match. Version 1.

The folder's name starts with a dot, so the edge never serves it. `index.json` names the *pages*. Each is a folder with
the variants of some consecutive segments, and a list of them to which the origin appends a line for each.
"""

import json
from typing import NamedTuple

from tracer_service.errors import UserError
from tracer_service.media.manifests.originals import Original

FOLDER, VERSION = ".archive", 1
INDEX = f"{FOLDER}/index.json"


class Index(NamedTuple):
    event_created: str
    hours: float
    # Each page is named after the number of its first segment. Oldest first.
    pages: list[int]

    def encoded(self) -> bytes:
        return json.dumps({"version": VERSION, **self._asdict()}, separators=(",", ":")).encode()


def read_index(content: bytes) -> Index:
    try:
        stored = json.loads(content)
        if stored["version"] <= VERSION:
            return Index(stored["event_created"], float(stored["hours"]), [*map(int, stored["pages"])])
    except (ValueError, KeyError, TypeError):
        raise UserError(f"the origin's {INDEX} is damaged") from None
    raise UserError(f"the origin's {INDEX} has version {stored['version']}, but this tracer reads up to {VERSION}")


def list_of(page: int) -> str:
    return f"{FOLDER}/{page}/segments.jsonl"


def line(rendition: str, segment: Original) -> bytes:
    """A line begins with its line break, so that one which a crash cut short does not spoil the next."""
    return b"\n" + json.dumps([rendition, *segment], separators=(",", ":")).encode()


def read_list(content: bytes) -> list[tuple[str, Original]]:
    """Return each segment with its rendition's name. A line that is cut short is left out."""
    found = []
    for each in content.splitlines():
        try:
            rendition, *fields = json.loads(each)
            found.append((rendition, Original(*fields)))
        except (ValueError, TypeError):
            continue
    return found
