"""The origin's archive: which rendition still reads well, and how long it takes to find a clip in three hours."""

import json
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path

from benchmarks.timing import Table
from benchmarks.video import clips
from benchmarks.video.shots import Shots
from simulator.rig.process import HOST, Process, free_port
from simulator.video import ffmpeg, footage
from simulator.video.copies import TREATMENTS
from simulator.video.recording import EVENT, Recording, pirated
from tracer_service.media.manifests import originals
from tracer_service.origin.folders import Folder
from tracer_service.origin.follower import Follower
from tracer_service.origin.output import OutputFolder

_CLIP_SECONDS, _MARGIN_SECONDS, _WINDOW = 30, 3, 60
# Where the clips are, as shares of the archive.
_PLACES = 0.07, 0.5, 0.9
_LADDER = {720: 3000, 540: 1700, 360: 800, 270: 450, 180: 200}
_COPIES = "360p at 500 kbit/s", "240p at 200 kbit/s", "Filmed: perspective, blur, gamma and noise"


def measure(hours: float = 3) -> Table:
    rows = [["The clip starts at", "The pirate's copy", "Origin", "Found after", "Read after", "Right", "Wrong"]]
    with tempfile.TemporaryDirectory() as name:
        folder, seconds = Path(name), round(3600 * hours)
        shots = Shots(footage.reel([each.path for each in clips.CLIPS], (640, 360), folder / "reel.mkv", 4), seconds)
        starts = [round(share * (seconds - _CLIP_SECONDS)) + _MARGIN_SECONDS for share in _PLACES]
        stretches = {start - _MARGIN_SECONDS: _stretch(shots, start - _MARGIN_SECONDS, folder) for start in starts}
        _fill(shots, seconds, folder)
        origin = _published(folder, seconds, stretches, hours)
        port = free_port()
        serving = [sys.executable, "-m", "http.server", "-b", HOST, "-d", origin, port]
        with Process(serving, folder / "server", port):
            for start, stretch, treatment in zip(starts, stretches.values(), _COPIES, strict=True):
                symbols = dict(list(stretch.random_symbols(start).items())[_MARGIN_SECONDS:][:_CLIP_SECONDS])
                served = stretch.as_served(symbols, folder / "served.mp4")
                copy = pirated([served], TREATMENTS[treatment], folder / "copy.ts")
                for kind, place in (("Folder", origin), ("HTTP", f"http://{HOST}:{port}")):
                    figures = _timed(Recording(folder).watch_command(copy, "--once", "--origin", place), symbols)
                    rows.append([f"{start // 3600}:{start // 60 % 60:02}:{start % 60:02}", treatment, kind, *figures])
    return rows


def _stretch(shots: Shots, start: int, folder: Path) -> Recording:
    """A part of the match that goes through `tracer encode` at the full frame rate, for a pirate to copy."""
    source, times = folder / "source.mkv", range(25 * start, 25 * (start + _CLIP_SECONDS + 2 * _MARGIN_SECONDS))
    shots.encode(times, (960, 540), 25, *ffmpeg.NEARLY_LOSSLESS, "-colorspace", "bt709", source)
    return Recording.encoded(source, folder / str(start), 1, "540p:1700k,270p:450k", first=start).published(1)


def _fill(shots: Shots, seconds: int, folder: Path) -> None:
    """The whole match with the archive's size and bit rate, but with only every fifth picture, to save time."""
    outputs: list[object] = []
    for seed, letter in enumerate("ab", 1):
        (folder / letter).mkdir()
        # Faint noise stands in for the mark.
        outputs += ["-vf", f"noise=c0s=2:all_seed={seed}"]
        outputs += ["-preset", "ultrafast", "-coder", 1, "-b:v", "450k", "-g", 5, "-x264-params", "stitchable=1"]
        outputs += ["-hls_time", 1, "-hls_list_size", 1, "-hls_segment_type", "fmp4", "-pix_fmt", "yuv420p"]
        outputs += ["-hls_segment_filename", folder / letter / "%d.m4s", folder / letter / "live.m3u8"]
    shots.encode(range(0, 25 * seconds, 5), (480, 270), 5, *outputs)


def _published(folder: Path, seconds: int, stretches: dict[int, Recording], hours: float) -> Path:
    """Let a live origin follow the match a minute at a time, so that only its archive keeps the older video."""
    files = {number: ("init.mp4", f"{number}.m4s") for number in range(seconds)}
    for start, stretch in stretches.items():
        for letter in "ab":
            (folder / letter / f"from-{start}").symlink_to(stretch.folder / letter)
        files |= {each.number: (f"from-{start}/{each.init}", f"from-{start}/{each.path}") for each in stretch.listed(1)}
    sources, output = [Folder(folder / letter) for letter in "ab"], OutputFolder(folder / "origin" / EVENT)
    follower = Follower(sources, output, ("now", 1), 3, archive_hours=hours)
    for first in range(0, seconds, _WINDOW):
        listed = (files[number] for number in range(first, min(first + _WINDOW, seconds)))
        lines = ["#EXTM3U", "#EXT-X-TARGETDURATION:1", f"#EXT-X-MEDIA-SEQUENCE:{first}"]
        lines += [f'#EXT-X-MAP:URI="{init}"\n#EXTINF:1,\n{path}' for init, path in listed]
        for letter in "ab":
            (folder / letter / "live.m3u8").write_text("\n".join([*lines, ""]))
        follower.look(first)
    assert follower.archive.seconds == follower.outcomes["marked"] == seconds, follower.outcomes
    return folder / "origin"


def _timed(command: list[str], symbols: dict[int, int]) -> Iterator[str]:
    began, found, read = time.monotonic(), None, []
    with subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.DEVNULL) as watch:
        for detection in map(json.loads, watch.stdout or ()):
            if detection.get("symbol") is not None:
                found = found or time.monotonic() - began
                read.append(detection["symbol"] == symbols.get(detection["segment"]))
    yield f"{found:.1f} s" if found else "not found"
    yield from (f"{time.monotonic() - began:.1f} s", f"{sum(read)} of {len(symbols)}", str(read.count(False)))


def renditions(seconds: int = 45) -> Table:
    """A pirate copies the top rendition, and the watcher is given only one rendition to read the copy against."""
    rows = [["Rendition kept", "Disk an hour", *(f"Right and wrong: {name}" for name in _COPIES)]]
    with tempfile.TemporaryDirectory() as name:
        folder, rungs = Path(name), ",".join(f"{lines}p:{rate}k" for lines, rate in _LADDER.items())
        source = clips.reel(seconds, folder / "source.mkv", (1280, 720))
        recording = Recording.encoded(source, folder, 1, rungs).published(1)
        symbols, event = recording.random_symbols(0), recording.origin / EVENT
        served = recording.as_served(symbols, folder / "served.mp4")
        copies = [pirated([served], TREATMENTS[each], folder / f"{at}.ts") for at, each in enumerate(_COPIES)]
        whole = originals.read((event / originals.FILE).read_bytes())
        for lines, (rendition, segments) in zip(_LADDER, whole.renditions.items(), strict=True):
            (event / originals.FILE).write_bytes(whole._replace(renditions={rendition: segments}).encoded())
            size = sum((event / letter / each.path).stat().st_size for each in segments for letter in "ab")
            cells = []
            for copy in copies:
                read = [each for each in recording.read(copy) if each.symbol is not None]
                right = sum(each.symbol == symbols.get(each.segment) for each in read)
                cells.append(f"{right} and {len(read) - right}")
            rows.append([f"{lines}p", f"{size / len(segments) * 3600 / 1e9:.2f} GB", *cells])
    return rows
