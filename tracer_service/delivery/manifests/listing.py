"""What a manifest says of one rendition, whatever its format."""

import math
from dataclasses import dataclass
from typing import Literal

Format = Literal["HLS", "DASH"]


class ManifestError(ValueError):
    pass


@dataclass(frozen=True)
class Address:
    """As the manifest gives it, so relative to the manifest."""

    uri: str
    # The first byte and the length, where a file holds more than this.
    span: tuple[int, int] | None = None


@dataclass(frozen=True)
class Key:
    # The whole EXT-X-KEY line.
    line: str
    method: str
    uri: str
    iv: bytes


@dataclass(frozen=True)
class Piece:
    """A media segment, or a low-latency part of one."""

    # Counts the packager's segments. Its first is usually 0, in either format.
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
    # DASH only: the start and the length, in the rendition's ticks.
    ticks: tuple[int, int] | None = None

    @property
    def place(self) -> tuple[int, float]:
        return place(self.ordinal, self.part)


def place(ordinal: int, part: int | None) -> tuple[int, float]:
    """A segment is complete after its parts."""
    return ordinal, math.inf if part is None else part


@dataclass(frozen=True)
class Header:
    """What an HLS media playlist says of itself."""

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
    # False if `ordinal` starts from 0 wherever the list starts.
    numbered: bool = True
    # When the packager says that it started.
    epoch: str | None = None
    # What the manifest claims; None if it does not say.
    video: bool | None = None
    # The tracer's number for the first piece, in manifests that `tracer origin` wrote.
    first_segment: int | None = None
    # DASH only, in bits a second.
    bandwidth: int = 0
    # How many older segments the manifest lists before `pieces`, when only its end was read.
    skipped: int = 0
    header: Header = Header()
    # HLS only: every EXT-X-DATERANGE line. Packagers put them anywhere, and add them to old segments.
    dateranges: tuple[str, ...] = ()

    @property
    def segments(self) -> list[Piece]:
        return [piece for piece in self.pieces if piece.part is None]
