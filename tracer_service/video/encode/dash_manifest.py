"""Merging the adaptation sets that FFmpeg writes for each rendition into one, so that players can switch.

FFmpeg refuses to put 1280×720 and 854×480 in one set, because rounding makes their aspect ratios differ.
"""

import re
from pathlib import Path

DRAFT = ".ffmpeg.mpd"
_BETWEEN_VIDEO_SETS = re.compile(rb'\t*</AdaptationSet>\s*<AdaptationSet [^>]*contentType="video"[^>]*>\n')


class DashManifest:
    def __init__(self, folder: Path) -> None:
        self.draft, self._final, self._next = folder / DRAFT, folder / "manifest.mpd", folder / ".manifest.new"
        self._copied: tuple[int, int] | None = None

    def update(self) -> None:
        try:
            status = self.draft.stat()
        except FileNotFoundError:
            return
        if (version := (status.st_ino, status.st_mtime_ns)) != self._copied:
            self._next.write_bytes(_BETWEEN_VIDEO_SETS.sub(b"", self.draft.read_bytes()))
            self._next.replace(self._final)
            self._copied = version
