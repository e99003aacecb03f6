"""The renditions to encode: their sizes and bitrates."""

import re
from dataclasses import dataclass
from fractions import Fraction

from tracer_service.errors import UserError
from tracer_service.media.picture.planes import Size

_STEPS = (1080, 720, 360)
_MOST_RENDITIONS, _LINES, _BITRATES = 8, range(64, 4321), range(20_000, 200_000_001)
_RUNG = re.compile(r"(\d{1,9})p?(?::(\d{1,9}(?:\.\d+)?)([km]?))?", re.IGNORECASE)


@dataclass(frozen=True)
class Rung:
    """One item of --ladder. `lines` is the picture's shorter side, so it is 720 for both 1280×720 and 720×1280."""

    lines: int
    bitrate: int | None = None


@dataclass(frozen=True)
class Rendition:
    size: Size
    bitrate: int

    @property
    def most_bitrate(self) -> int:
        """The limit that the encoder is given. A short segment can still exceed it, from the encoder's buffer."""
        return self.bitrate * 3 // 2

    def __str__(self) -> str:
        return f"{self.size[0]}x{self.size[1]} at {self.bitrate // 1000:,} kbit/s"


def parse(text: str) -> list[Rung]:
    rungs = []
    for item in text.replace(",", " ").split():
        if not (found := _RUNG.fullmatch(item)):
            raise UserError(f"--ladder takes a list such as 720p:3000k,360p:800k, and {item!r:.40} does not fit")
        bitrate = round(float(found[2]) * {"": 1, "k": 1e3, "m": 1e6}[found[3].lower()]) if found[2] else None
        if int(found[1]) not in _LINES:
            raise UserError(f"--ladder: {item} must have from {_LINES[0]} to {_LINES[-1]:,} lines")
        if bitrate is not None and bitrate not in _BITRATES:
            raise UserError(f"--ladder: {item} must have a bitrate from 20k to 200M; 800k means 800 kbit/s")
        rungs.append(Rung(int(found[1]), bitrate))
    if not 1 <= len(rungs) <= _MOST_RENDITIONS:
        raise UserError(f"--ladder must name from 1 to {_MOST_RENDITIONS} renditions")
    return rungs


def renditions(rungs: list[Rung] | None, source: Size, rate: Fraction) -> list[Rendition]:
    """Return the renditions, largest first.

    With no `rungs`, they are the source's own size (at most 1080p) and the standard sizes that are clearly below it.
    """
    if rungs is None:
        top = min(*source, _STEPS[0])
        rungs = [Rung(top), *(Rung(lines) for lines in _STEPS if lines <= 0.8 * top)]
    found = []
    for rung in sorted(rungs, key=lambda rung: (rung.lines, rung.bitrate or 0), reverse=True):
        width, height = (_even(side * rung.lines / min(source), side) for side in source)
        found.append(Rendition((width, height), rung.bitrate or _usual_bitrate(width * height, rate)))
    return found


def _even(pixels: float, in_source: int) -> int:
    """Round a side to an even number, as 4:2:0 requires. An odd source side is rounded down, to avoid scaling up."""
    nearest = max(2 * round(pixels / 2), 2)
    return nearest - 2 if nearest == in_source + 1 > 2 else nearest


def _usual_bitrate(pixels: int, rate: Fraction) -> int:
    """Return the default bitrate: 3 Mbit/s at 720p and up to 30 frames a second, and about 1.4 times that at 60."""
    return int(round(3e6 * (pixels / (1280 * 720)) ** 0.9 * max(float(rate) / 30, 1) ** 0.5, -4)) or _BITRATES[0]
