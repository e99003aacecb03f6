"""Listing every segment of a --once encode in manifests that are written once, at its end.

FFmpeg writes its manifests again after each segment. If they listed everything, a long file would take time that grows
with the square of its length. So FFmpeg lists only the latest segments, in a folder of its own, and they are noted
here.
"""

import re
from collections import defaultdict
from itertools import count
from pathlib import Path

LISTED_SEGMENTS = 16
_TEMPLATE = re.compile(r'startNumber="(\d+)"([^>]*>\s*<SegmentTimeline>\n)(.*?)([ \t]*</SegmentTimeline>)', re.DOTALL)
_TIMES = re.compile(r'<S (?:t="(-?\d+)" )?d="(\d+)" (?:r="(\d+)" )?/>')
_ENTRY = re.compile(r"#EXTINF:([\d.]+).*?-(\d+)\.m4s\n", re.DOTALL)


class WholeListing:
    def __init__(self, drafts: Path) -> None:
        self._drafts = drafts
        # By track and by segment number: DASH's start and duration, and HLS's seconds and lines.
        self._times: dict[int, dict[int, tuple[int, int]]] = defaultdict(dict)
        self._entries: dict[str, dict[int, tuple[float, str]]] = defaultdict(dict)

    def note(self, manifest: str) -> None:
        for track, template in enumerate(_TEMPLATE.finditer(manifest)):
            numbers, time = count(int(template[1])), 0
            for start, duration, repeats in _TIMES.findall(template[3]):
                time = int(start or time)
                for _ in range(int(repeats or 0) + 1):
                    self._times[track][next(numbers)], time = (time, int(duration)), time + int(duration)
        for file in self._drafts.glob("media_*.m3u8"):
            self._entries[file.name] |= {
                int(each[2]): (float(each[1]), each[0]) for each in _ENTRY.finditer(file.read_text())
            }

    def manifest(self, last: str) -> str:
        tracks = count()

        def whole(template: re.Match[str]) -> str:
            entries = (f'<S t="{start}" d="{duration}" />\n' for start, duration in self._times[next(tracks)].values())
            return f'startNumber="1"{template[2]}{"".join(entries)}{template[4]}'

        return _TEMPLATE.sub(whole, last).replace('"../', '"')

    def playlists(self) -> dict[str, str]:
        found = {}
        for name, entries in self._entries.items():
            header = (self._drafts / name).read_text().partition("#EXTINF")[0]
            longest = max((int(seconds + 0.5) for seconds, _ in entries.values()), default=1)
            header = re.sub(r"(?<=SEQUENCE:)\d+", "1", re.sub(r"(?<=TARGETDURATION:)\d+", str(max(longest, 1)), header))
            lines = "".join(text for _, text in entries.values())
            found[name] = f"{header.removesuffix('#EXT-X-ENDLIST' + chr(10))}{lines}#EXT-X-ENDLIST\n".replace("../", "")
        return found
