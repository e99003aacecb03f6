"""The CPU time of `tracer encode` and `tracer watch` against ffmpeg's, and their memory over a long video."""

import os
import resource
import subprocess
import tempfile
from collections.abc import Mapping, Sequence
from pathlib import Path

from benchmarks.timing import Table, times
from benchmarks.video import clips
from simulator.rig.process import program
from simulator.rig.replica import TRACER
from simulator.video import ffmpeg
from simulator.video.copies import TREATMENTS, Treatment
from simulator.video.recording import Recording, pirated
from tracer_service.tracing.settings import LETTERS

_SECONDS = 70
_LADDER = {720: 3000, 360: 800}


def _usage(command: Sequence[object]) -> resource.struct_rusage:
    """Of the command and its children together. The memory is that of the largest."""
    with tempfile.TemporaryFile() as output:
        process = subprocess.Popen(list(map(str, command)), stdin=subprocess.DEVNULL, stdout=output, stderr=output)
        _, status, usage = os.wait4(process.pid, 0)
        process.returncode = status
        output.seek(0)
        assert status == 0, output.read()[-500:]
    return usage


def core_seconds(*commands: Sequence[object]) -> float:
    return sum(usage.ru_utime + usage.ru_stime for usage in map(_usage, commands))


def _encode(source: Path, out: Path, *options: object) -> list[object]:
    return [*TRACER, "encode", "match", source, "--out", out, "--once", "--segment-seconds", 1, *options]


def encoding(source: Path, folder: Path, ladder: Mapping[int, int], variants: int = 2) -> tuple[float, float]:
    """Encode into `folder`. Returns our core-seconds, and ffmpeg's for the same ladders unmarked."""
    rungs = ",".join(f"{lines}p:{rate}k" for lines, rate in ladder.items())
    ours = core_seconds(_encode(source, folder, "--ladder", rungs, "--variants", variants))
    return ours, core_seconds(_unmarked_ladders(source, folder / "plain", ladder, LETTERS[:variants]))


def _unmarked_ladders(source: Path, folder: Path, ladder: Mapping[int, int], letters: str) -> list[object]:
    """It decodes, scales and encodes the sound once, as ours does."""
    outputs = {lines: "".join(f"[{letter}{lines}]" for letter in letters) for lines in ladder}
    scaled = ";".join(f"[0:v]scale=-2:{lines},split={len(letters)}{names}" for lines, names in outputs.items())
    command: list[object] = [program("ffmpeg"), "-v", "error", "-i", source, "-filter_complex", scaled]
    for variant in letters:
        (folder / variant).mkdir(parents=True)
        for at, (lines, rate) in enumerate(ladder.items()):
            command += ["-map", f"[{variant}{lines}]", f"-b:v:{at}", f"{rate}k"]
            command += [f"-maxrate:v:{at}", f"{rate * 3 // 2}k", f"-bufsize:v:{at}", f"{2 * rate}k"]
        command += ["-map", "0:a", "-ac", 2, "-b:a", "128k"] if variant == "a" else []
        command += ["-c:v", "libx264", "-preset", "veryfast", "-g", 25, "-sc_threshold", 0, "-f", "dash"]
        command += ["-seg_duration", 1, "-hls_playlist", 1, folder / variant / "manifest.mpd"]
    return command


def cpu() -> Table:
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        source = clips.reel(_SECONDS, folder / "source.mkv", (1280, 720))
        encoded = encoding(source, folder, _LADDER)
        recording = Recording(folder).published(1)
        symbols = recording.random_symbols(0)
        rows = [["Job", "Core-seconds", "ffmpeg's", "Ratio"], _row("Encode 720p and 360p", *encoded)]
        for rendition, lines in enumerate(_LADDER):
            served = recording.as_served(symbols, folder / "served.mp4", rendition)
            copy = pirated([served], TREATMENTS["360p at 500 kbit/s"], folder / "copy.ts")
            variants = [
                recording.as_served(dict.fromkeys(symbols, at), folder / f"{at}.mp4", rendition) for at in (0, 1)
            ]
            # Once beforehand, so that the reader's kernels are compiled.
            assert len(recording.read(copy)) >= _SECONDS - 1
            watching = core_seconds(recording.watch_command(copy, "--once"))
            decoders = [[program("ffmpeg"), "-threads", 1, "-i", each, "-f", "null", "-"] for each in (copy, *variants)]
            rows.append(_row(f"Watch a 360p copy of the {lines}p rendition", watching, core_seconds(*decoders)))
    return rows


def _row(job: str, ours: float, ffmpegs: float) -> list[str]:
    return [job, f"{ours:.1f}", f"{ffmpegs:.1f}", times(ours / ffmpegs)]


def memory() -> Table:
    """With few and small pictures, which take less time and make any growth stand out more."""
    peaks = []
    for minutes in (10, 100):
        with tempfile.TemporaryDirectory() as name:
            folder = Path(name)
            reel, source = clips.reel(70, folder / "reel.mkv", (256, 144)), folder / "source.mkv"
            ffmpeg.run("-i", reel, "-an", "-r", 6, *ffmpeg.NEARLY_LOSSLESS, folder / "sparse.mkv")
            ffmpeg.run("-stream_loop", -1, "-i", folder / "sparse.mkv", "-t", 60 * minutes, "-c", "copy", source)
            encoded = _usage(_encode(source, folder, "--ladder", "144p:200k"))
            recording = Recording(folder).published(1)
            served = recording.as_served(recording.random_symbols(0), folder / "served.mp4")
            copy = pirated([served], Treatment("scale=224:126", "100k"), folder / "copy.ts")
            peaks.append((encoded.ru_maxrss, _usage(recording.watch_command(copy, "--once")).ru_maxrss))
    rows = [["Peak memory of", "10 minutes", "100 minutes", "Ratio"]]
    for job, short, long in zip(("`tracer encode`", "`tracer watch`"), *peaks, strict=True):
        rows.append([job, f"{short / 1024:.0f} MiB", f"{long / 1024:.0f} MiB", times(long / short)])
    return rows
