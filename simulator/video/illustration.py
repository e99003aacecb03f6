"""One frame of the demo's match, four ways: the original, marked, the mark amplified, and the pirate's copy."""

from collections.abc import Iterable, Iterator
from io import BytesIO
from pathlib import Path

import av
import numpy as np
from matplotlib.figure import Figure

from simulator.video.chains import Stage
from tracer_service.media.frames import planes_of
from tracer_service.media.manifests import originals
from tracer_service.media.picture.planes import Image, resized

_SEGMENT, _AMPLIFIED = 6, 40


def draw(stage: Stage, out: Path) -> None:
    folder = stage.origin / stage.event
    [segments] = originals.read((folder / originals.FILE).read_bytes()).renditions.values()
    shown = segments[_SEGMENT]
    init = (folder / "a" / str(shown.init)).read_bytes()
    a, b = (next(_frames([init + (folder / variant / shown.path).read_bytes()])) for variant in "ab")
    original = _most_like(b, _frames([(stage.folder / "programme.mkv").read_bytes()]))
    early = sorted((stage.folder / "pirate").glob("live?.ts"))
    copy = _most_like(b, _frames(each.read_bytes() for each in early))
    difference = (planes_of(b).y.astype(np.float32) - planes_of(a).y) / 2
    panels = {
        "The original": original.to_ndarray(format="rgb24"),
        "Marked and encoded (variant B)": b.to_ndarray(format="rgb24"),
        f"(B − A) / 2, amplified {_AMPLIFIED} times": (128 + _AMPLIFIED * difference).clip(0, 255),
        "The pirate's copy, 360p at 500 kbit/s": copy.to_ndarray(format="rgb24"),
    }
    figure = Figure((12, 7.4), layout="constrained")
    for axes, (title, image) in zip(figure.subplots(2, 2).flat, panels.items(), strict=True):
        axes.imshow(image, cmap="gray", vmin=0, vmax=255)
        axes.set_title(title)
        axes.set_axis_off()
    out.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(out, dpi=130)


def _frames(videos: Iterable[bytes]) -> Iterator[av.VideoFrame]:
    for video in videos:
        with av.open(BytesIO(video), "r") as opened:
            yield from opened.decode(video=0)


def _most_like(wanted: av.VideoFrame, frames: Iterator[av.VideoFrame]) -> av.VideoFrame:
    def small(frame: av.VideoFrame) -> Image:
        return resized(planes_of(frame).y, (160, 90)).astype(np.float32)

    target = small(wanted)
    return min(frames, key=lambda frame: float(np.abs(small(frame) - target).mean()))
