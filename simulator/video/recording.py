"""A marked programme on disk, with no service: its origin folder, a subscriber's copy and a pirate's copy."""

import json
import subprocess
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from random import Random
from typing import Self

from simulator.rig.replica import TRACER
from simulator.video import ffmpeg
from simulator.video.copies import Treatment
from tracer_service.encoder import ladder
from tracer_service.encoder.address import Address
from tracer_service.encoder.program import Encoder
from tracer_service.encoder.settings import Settings
from tracer_service.media.manifests import originals
from tracer_service.origin.folders import Folder
from tracer_service.origin.follower import Follower
from tracer_service.origin.output import OutputFolder
from tracer_service.tracing.feed.detection import Detection
from tracer_service.tracing.settings import LETTERS

EVENT = "match"


@dataclass(frozen=True)
class Recording:
    """The packager's folders are `folder`/a, /b and so on, and the origin is `folder`/origin."""

    folder: Path
    first_segment: int = 0

    @classmethod
    def encoded(
        cls,
        source: Path,
        folder: Path,
        seconds: float,
        rungs: str | None = None,
        strength: float = 1,
        first: int = 0,
        variants: int = 2,
    ) -> Self:
        """Mark and encode `source` into `folder`. The mark's key is fixed, so that runs can be compared."""
        chosen = ladder.parse(rungs) if rungs else None
        address = Address(str(source))
        settings = Settings(
            EVENT, address, folder, seconds, chosen, strength, True, key=b"simulator", variants=variants
        )
        Encoder(settings).start().wait()
        return cls(folder, first)

    def published(self, seconds: float) -> Self:
        sources, output = list(map(Folder, self.variants)), OutputFolder(self.origin / EVENT)
        Follower(sources, output, ("now", seconds), 3, self.first_segment, once=True).look()
        return self

    @property
    def variants(self) -> list[Path]:
        return [self.folder / letter for letter in LETTERS if (self.folder / letter).is_dir()]

    @property
    def origin(self) -> Path:
        return self.folder / "origin"

    def listed(self, rendition: int = 0) -> list[originals.Original]:
        listing = originals.read((self.origin / EVENT / originals.FILE).read_bytes())
        return list(listing.renditions.values())[rendition]

    def random_symbols(self, seed: int) -> dict[int, int]:
        random = Random(seed)
        return {each.number: random.randrange(len(self.variants)) for each in self.listed()}

    def as_served(self, symbols: dict[int, int], out: Path, rendition: int = 0) -> Path:
        """Write the video that a subscriber with these symbols gets into one file, and return its path."""
        segments, folder = [each for each in self.listed(rendition) if each.number in symbols], self.origin / EVENT
        with out.open("wb") as file:
            file.write((folder / "a" / segments[0].init).read_bytes() if segments[0].init else b"")
            file.writelines((folder / LETTERS[symbols[each.number]] / each.path).read_bytes() for each in segments)
        return out

    def watch_command(self, pirate: Path | str, *options: object) -> list[str]:
        arguments = "watch", EVENT, "tv", pirate, "--origin", self.origin, "--dry-run", *options
        return [*TRACER, *map(str, arguments)]

    def read(self, pirate: Path | str, *options: object) -> list[Detection]:
        """Return the detections that `tracer watch --once` reports for a pirate's copy."""
        result = subprocess.run(self.watch_command(pirate, "--once", *options), capture_output=True, text=True)
        return [Detection(**json.loads(line)) for line in result.stdout.splitlines()]


def pirated(copies: Sequence[Path], treatment: Treatment, out: Path) -> Path:
    """Re-encode a copy as a pirate would. If there are several copies, average them first."""
    inputs = [word for each in copies for word in ("-i", ffmpeg.local(each))]
    average = f"mix=inputs={len(copies)}," if len(copies) > 1 else ""
    ffmpeg.run(*inputs, "-an", "-filter_complex", average + treatment.filters, *treatment.encoding, ffmpeg.local(out))
    return out
