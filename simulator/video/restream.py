"""What pirates do with their copies: mix them, shrink the picture and encode it again."""

from collections.abc import Sequence
from pathlib import Path
from random import Random

from simulator.video import ffmpeg

ATTACKS = ("interleaving", "averaging")
_SHRINK = "scale=480:270"


def pirate_copy(copies: Sequence[Sequence[bytes]], attack: str, random: Random, scratch: Path) -> Path:
    """`copies` has, for each segment in order, the same number of accounts' copies. Returns a video file."""
    streams = list(zip(*copies, strict=True)) if attack == "averaging" else [[random.choice(each) for each in copies]]
    inputs: list[str] = []
    for index, stream in enumerate(streams):
        (scratch / f"copy-{index}.ts").write_bytes(b"".join(stream))
        inputs += ["-i", ffmpeg.local(scratch / f"copy-{index}.ts")]
    blend = f"mix=inputs={len(streams)}," if len(streams) > 1 else ""
    output = scratch / "pirate.mkv"
    encoding = ("-c:v", "libx264", "-preset", "veryfast", "-crf", 23, "-threads", 1, ffmpeg.local(output))
    with ffmpeg.running(*inputs, "-filter_complex", blend + _SHRINK, *encoding) as encoder:
        encoder.finish()
    return output
