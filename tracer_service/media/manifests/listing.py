"""A format-independent description of one rendition in an HLS or DASH manifest."""

import math
from dataclasses import dataclass
from typing import Literal

from tracer_service.errors import UserError

Format = Literal["HLS", "DASH"]


class ManifestError(UserError):
    pass


@dataclass(frozen=True, slots=True)
class Address:
    """A file or byte range as the manifest gives it. A relative URI is relative to the manifest."""

    uri: str
    # The first byte and the length, if this is a byte range.
    span: tuple[int, int] | None = None


@dataclass(frozen=True, slots=True)
class Key:
    # The packager's EXT-X-KEY line.
    tag: str
    method: str
    uri: str
    iv: bytes
    # Whether the IV comes from the sequence number. The origin renumbers segments, so it must then write the IV out.
    adds_iv: bool = False

    @property
    def line(self) -> str:
        """The EXT-X-KEY line to publish."""
        return f"{self.tag},IV=0x{self.iv.hex()}" if self.adds_iv else self.tag


@dataclass(frozen=True, slots=True)
class Piece:
    """A media segment, or a low-latency part of one."""

    # The packager's own number for the segment. It usually starts at 0, in both HLS and DASH.
    ordinal: int
    address: Address
    seconds: float
    init: Address | None = None
    part: int | None = None
    independent: bool = True
    # HLS only. `timeline` counts discontinuities, and `tags` are lines to pass on, such as ad markers.
    keys: tuple[Key, ...] = ()
    # The keys that were in force at the EXT-X-MAP line.
    init_keys: tuple[Key, ...] = ()
    timeline: int = 0
    discontinuity: bool = False
    clock: str | None = None
    tags: tuple[str, ...] = ()
    # DASH only: the start and the duration, in units of the rendition's timescale.
    ticks: tuple[int, int] | None = None

    @property
    def place(self) -> tuple[int, float]:
        return place(self.ordinal, self.part)


def place(ordinal: int, part: int | None) -> tuple[int, float]:
    """Return a sort key that puts a whole segment after its parts."""
    return ordinal, math.inf if part is None else part


@dataclass(frozen=True)
class Header:
    """The playlist-wide tags of an HLS media playlist."""

    version: int = 0
    target: int = 0
    part_target: float = 0.0
    # Lines to pass on, such as EXT-X-START.
    tags: tuple[str, ...] = ()


@dataclass(frozen=True)
class Listing:
    format: Format
    # The representation's id; empty in HLS, where a playlist is one rendition.
    name: str
    pieces: tuple[Piece, ...]
    ended: bool
    # False if the manifest has no segment numbers, so that `ordinal` counts from the first segment now listed.
    numbered: bool = True
    # DASH's availabilityStartTime, which usually changes when the packager restarts.
    epoch: str | None = None
    # Whether the manifest says that this is video. None if it does not say.
    video: bool | None = None
    # The event's segment number for the first piece. Only manifests that `tracer origin` wrote have it.
    first_segment: int | None = None
    # How many older segments the manifest lists before `pieces`, when only its end was read.
    skipped: int = 0
    header: Header = Header()
    # HLS only: every EXT-X-DATERANGE line. Packagers put them anywhere, and add them to old segments.
    dateranges: tuple[str, ...] = ()

    @property
    def segments(self) -> list[Piece]:
        return [piece for piece in self.pieces if piece.part is None]
