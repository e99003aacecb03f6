"""The origin's files for one event: both variants, WMPaceInfo, and the manifest that all viewers share."""

import math
from collections import deque
from pathlib import Path

import cbor2

MANIFEST = "live.m3u8"
_KEPT_SECONDS = 60
_PACKET = 188
_NULL_PACKET = b"\x47\x1f\xff\x10".ljust(_PACKET, b"\xff")
_POSITIONS = 1 << 15


def segment_name(segment: int) -> str:
    return f"segment-{segment}.ts"


def pace_info(position: int) -> bytes:
    return cbor2.dumps({1: 1, 2: [{6: position}]})


class Origin:
    def __init__(self, directory: Path, segment_seconds: float) -> None:
        self._directory, self._seconds = directory, segment_seconds
        self._listed: deque[int] = deque(maxlen=max(math.ceil(_KEPT_SECONDS / segment_seconds), 6))
        for part in ("a", "b", "WMPaceInfo"):
            (directory / part).mkdir(parents=True, exist_ok=True)

    def add(self, segment: int, a: bytes, b: bytes) -> None:
        # Equal lengths, so that Content-Length does not tell the variants apart.
        size = max(len(a), len(b))
        padded = [variant + _NULL_PACKET * ((size - len(variant)) // _PACKET) for variant in (a, b)]
        for part, content in zip(("a", "b", "WMPaceInfo"), (*padded, pace_info(segment % _POSITIONS)), strict=True):
            (self._directory / part / segment_name(segment)).write_bytes(content)
            # A segment outlives its listing by as long again, for players that are behind.
            (self._directory / part / segment_name(segment - 2 * (self._listed.maxlen or 0))).unlink(missing_ok=True)
        self._listed.append(segment)
        self._write_manifest([])

    def end(self) -> None:
        if self._listed:
            self._write_manifest(["#EXT-X-ENDLIST"])

    def _write_manifest(self, ending: list[str]) -> None:
        lines = ["#EXTM3U", "#EXT-X-VERSION:3", f"#EXT-X-TARGETDURATION:{math.ceil(self._seconds)}"]
        lines.append(f"#EXT-X-MEDIA-SEQUENCE:{self._listed[0]}")
        lines += [f"#EXTINF:{self._seconds:.3f},\n{segment_name(segment)}" for segment in self._listed]
        draft = self._directory / f".{MANIFEST}"
        draft.write_text("\n".join(lines + ending) + "\n")
        draft.replace(self._directory / MANIFEST)
