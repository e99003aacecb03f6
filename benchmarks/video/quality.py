"""What the mark costs in picture quality, as VMAF-NEG. Plain VMAF can reward added noise as if it were detail."""

import gc
import json
import tempfile
from concurrent.futures import ProcessPoolExecutor
from contextlib import suppress
from pathlib import Path

import av
from av.filter import Graph

from benchmarks.timing import Table
from benchmarks.video.clips import CLIPS, Clip
from simulator.video.recording import Recording

_SECONDS = 5


def measure() -> Table:
    with ProcessPoolExecutor(2) as pool:
        rows = list(pool.map(row, CLIPS))
    return [["Clip", "Tuned on", "Top rendition", "Unmarked", "Lost to the mark", "Bits against unmarked"], *rows]


def row(clip: Clip, variants: int = 2) -> list[str]:
    with tempfile.TemporaryDirectory() as name:
        source = clip.looped(_SECONDS, Path(name, "source.mp4"))
        plain = _top_rendition(Recording.encoded(source, Path(name, "plain"), 1, strength=0).folder / "a")
        marked = Recording.encoded(source, Path(name, "marked"), 1, variants=variants).folder
        scored = [_top_rendition(marked / variant) for variant in "ab"]
        unmarked = vmaf(plain, source)
        lost = unmarked - sum(vmaf(each, source) for each in scored) / 2
        bits = sum(each.stat().st_size for each in scored) / 2 / plain.stat().st_size
        with av.open(plain) as opened:
            size = f"{opened.streams.video[0].width}×{opened.streams.video[0].height}"
    return [clip.name, "yes" if clip.tuned_on else "no", size, f"{unmarked:.1f}", f"{lost:.2f}", f"{bits:.3f}×"]


def _top_rendition(folder: Path) -> Path:
    files = [folder / "init-stream0.m4s", *sorted(folder.glob("chunk-stream0-*"))]
    (folder / "top.mp4").write_bytes(b"".join(each.read_bytes() for each in files))
    return folder / "top.mp4"


def vmaf(copy: Path, source: Path) -> float:
    """The mean over every third frame. Frames are paired by their order."""
    log = copy.with_suffix(".json")
    _compare(copy, source, log)
    # The filter writes its log when it is freed.
    gc.collect()
    return float(json.loads(log.read_text())["pooled_metrics"]["vmaf"]["mean"])


def _compare(copy: Path, source: Path, log: Path) -> None:
    graph = Graph()
    with av.open(copy) as first, av.open(source) as second:
        inputs = [graph.add_buffer(template=second.streams.video[0]) for _ in range(2)]
        score = graph.add("libvmaf", f"model=version=vmaf_v0.6.1neg:n_subsample=3:log_fmt=json:log_path={log}")
        for place, each in enumerate(inputs):
            each.link_to(score, 0, place)
        score.link_to(graph.add("buffersink"))
        graph.configure()
        for number, frames in enumerate(zip(first.decode(video=0), second.decode(video=0), strict=False)):
            for each, frame in zip(inputs, frames, strict=True):
                frame.pts, frame.time_base = number, frames[1].time_base
                each.push(frame)
            with suppress(BlockingIOError):
                graph.pull()
