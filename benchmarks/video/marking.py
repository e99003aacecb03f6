"""A broadcaster's chain: `tracer mark` in front of a stock ffmpeg as the operator's encoder, with HD and HDR feeds."""

import statistics
import subprocess
import tempfile
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from functools import partial
from pathlib import Path

import av
import cv2
import numpy as np

from benchmarks.timing import Table, ms, times
from benchmarks.video.clips import CLIPS, HD_CLIPS, Clip
from benchmarks.video.cost import core_seconds
from benchmarks.video.delay import delays
from benchmarks.video.quality import vmaf
from simulator.rig.process import program
from simulator.rig.replica import TRACER
from simulator.video import ffmpeg, footage
from simulator.video.copies import TREATMENTS, Treatment
from simulator.video.recording import EVENT, Recording, pirated
from tracer_service.media.frames import samples_of
from tracer_service.media.manifests import originals
from tracer_service.media.picture.planes import Image
from tracer_service.media.transport_stream import PACKET

_SPORT = HD_CLIPS[0]
_PIRATE = TREATMENTS["360p at 500 kbit/s"]
_BT709 = "-colorspace", "bt709", "-color_primaries", "bt709", "-color_trc", "bt709"
_X264 = "-c:v", "libx264", "-preset", "veryfast", "-sc_threshold", 0
_X265 = "-c:v", "libx265", "-preset", "ultrafast", "-x265-params", "log-level=error:scenecut=0:open-gop=0:info=0"
_TRANSFERS = {"HLG": "arib-std-b67", "PQ": "smpte2084"}
_TONE_MAPPED = (
    "scale=-2:360,zscale=t=linear:npl=100,format=gbrpf32le,zscale=p=bt709,tonemap=hable:desat=0,"
    "zscale=t=bt709:m=bt709:r=tv,format=yuv420p"
)
# The marker reads this much of its input before it starts, and then catches up.
_SETTLING_SECONDS = 8


def cpu(seconds: int = 30) -> Table:
    with _scratch() as folder:
        feed, outs = _interlaced_feed(seconds, folder), [folder / f"{each}.ts" for each in "ab"]
        ours = core_seconds(_marker(feed, outs, ["--once"]))
        coding = *_X264, "-tune", "zerolatency", "-crf", 14, "-flags", "+ildct+ilme", "-g", 25, "-c:a", "copy"
        outputs = [word for out in outs for word in ("-map", 0, *coding, out)]
        plain = core_seconds([program("ffmpeg"), "-y", "-i", feed, *outputs])
    row = ["1080i50, two variants", f"{ours:.1f}", f"{plain:.1f}", times(ours / plain), f"{ours / seconds:.2f}"]
    return [["Feed", "Core-seconds", "ffmpeg's", "Ratio", "Cores when live"], row]


def delay(seconds: int = 25, feeds: Sequence[tuple[int, str]] = ((576, "veryfast"), (1080, "ultrafast"))) -> Table:
    """Each feed is its lines and the marker's preset. Two cores cannot mark 1080 lines live at the default one."""
    rows = [["Feed", "Preset", "Pictures", "Lost", "Median delay", "Longest delay"]]
    for height, preset in feeds:
        with _scratch() as folder:
            command = partial(_marker, options=[f"--encoder-option=preset={preset}"])
            measured = delays(_interlaced_feed(seconds, folder, height), 25, command)[25 * _SETTLING_SECONDS :]
        arrived = [each for each in measured if each is not None]
        figures = ms(statistics.median(arrived)), ms(max(arrived))
        rows.append([f"{height}i50", preset, str(len(measured)), str(len(measured) - len(arrived)), *figures])
    return rows


def reading(seconds_a_clip: float = 4, size: tuple[int, int] = (1280, 720)) -> Table:
    rows = [["The pirate's copy", "Segments", "Right", "Wrong", "Not read"]]
    with _scratch() as folder:
        reel = footage.reel([each.path for each in CLIPS + HD_CLIPS], size, folder / "reel.mkv", seconds_a_clip)
        (folder / "key").write_text("ab" * 32)

        def chain(name: str, feed: Path, coding: Sequence[object]) -> Recording:
            marked = _marked(feed, folder / name, "--mark-key", folder / "key")
            for variant in marked:
                (out := variant.with_suffix("")).mkdir()
                packaging = "-hls_time", 0.1, "-hls_list_size", 0, out / "live.m3u8"
                _operators_encoder(variant, coding, "3000k", *packaging)
            return Recording(folder / name).published(1)

        def read(name: str, taken: Recording, against: Recording, treatment: Treatment) -> None:
            # The first and the last segment are cut short, and a spare joins in the middle of its first.
            symbols, skipped = (
                dict([*taken.random_symbols(0).items()][1:-1]),
                len(against.listed()) - len(taken.listed()),
            )
            copy = pirated([taken.as_served(symbols, folder / "served.ts")], treatment, folder / "copy.mkv")
            found = [each for each in against.read(copy) if each.symbol is not None]
            right = sum(each.symbol == symbols.get(each.segment - skipped) for each in found)
            missed = len(symbols.keys() - {each.segment - skipped for each in found})
            rows.append([name, str(len(symbols)), f"{right / len(symbols):.1%}", str(len(found) - right), str(missed)])

        feed, late = folder / "sdr.ts", folder / "late.ts"
        ffmpeg.run("-i", reel, "-an", *ffmpeg.NEARLY_LOSSLESS, *_BT709, "-g", 25, feed)
        late.write_bytes((whole := feed.read_bytes())[len(whole) // PACKET // 20 * PACKET :])
        primary = chain("primary", feed, _X264)
        read("360p, after the operator's encoder", primary, primary, _PIRATE)
        read("360p of a spare that started later, against the primary", chain("spare", late, _X264), primary, _PIRATE)
        ffmpeg.run("-i", feed, *_as_hdr("HLG"), *_X265, "-crf", 12, hlg_feed := folder / "hlg.ts")
        hlg = chain("hlg", hlg_feed, _X265)
        read("HLG as 360p SDR, with tone mapping", hlg, hlg, Treatment(_TONE_MAPPED))
        read("HLG as 360p SDR, without tone mapping", hlg, hlg, _PIRATE)
    return rows


def quality(seconds: float = 4) -> Table:
    rows = [["Clip at 1080p", "Without the marker", "Lost to its extra encode", "Lost to the mark"]]
    for clip in HD_CLIPS:
        with _scratch() as folder:
            feed, scores = _progressive_feed(clip, seconds, folder / "feed.ts"), []
            unmarked, _ = _marked(feed, folder / "unmarked", "--strength", 0)
            for each in (feed, unmarked, *_marked(feed, folder / "marked")):
                _operators_encoder(each, _X264, "5000k", folder / "out.mp4")
                scores.append(vmaf(folder / "out.mp4", feed))
        direct, twice, *marked = scores
        rows.append([clip.name, f"{direct:.1f}", f"{direct - twice:.2f}", f"{twice - statistics.mean(marked):.2f}"])
    return rows


def hdr_visibility(seconds: float = 1) -> Table:
    """The change in displayed luminance, in ΔE ITP of ITU-R BT.2124, where 1 is just noticeable at best."""
    rows = [["Clip", "Signal", "Each pixel", "Averaged over 8×8 pixels", "Against SDR"]]
    for clip in HD_CLIPS:
        with _scratch() as folder:
            sdr, in_sdr = _progressive_feed(clip, seconds, folder / "SDR.ts"), 0.0
            for signal in ("SDR", *_TRANSFERS):
                if (feed := folder / f"{signal}.ts") != sdr:
                    ffmpeg.run("-i", sdr, *_as_hdr(signal), "-preset", "ultrafast", "-crf", 8, feed)
                marked, _ = _marked(feed, folder / signal, "--encoder-option=qp=0", "--encoder-option=preset=ultrafast")
                pairs = zip(_intensities(marked, signal), _intensities(feed, signal), strict=True)
                changes = [720 * (after - before) for after, before in pairs]
                fine = float(np.sqrt(np.mean([np.mean(each**2) for each in changes])))
                coarse = float(np.sqrt(np.mean([np.mean(cv2.blur(each, (8, 8)) ** 2) for each in changes])))
                in_sdr = in_sdr or coarse
                rows.append([clip.name, signal, f"{fine:.2f}", f"{coarse:.2f}", times(coarse / in_sdr)])
    return rows


def watcher(seconds: int = 24) -> Table:
    rows = [["The origin's ladder at 50 frames a second", "Segments read", "Cores", "Cores for ffmpeg to decode"]]
    with _scratch() as folder:
        feed = _progressive_feed(_SPORT, seconds, folder / "feed.ts", 50)
        recording = Recording.encoded(feed, folder, 1, "1080p:7500k,360p:1000k").published(1)
        symbols, listing = recording.random_symbols(0), recording.origin / EVENT / originals.FILE
        served = recording.as_served(symbols, folder / "served.mp4")
        copy = pirated([served], Treatment(f"fps=25,{_PIRATE.filters}"), folder / "copy.ts")
        variants = [recording.as_served(dict.fromkeys(symbols, at), folder / f"{at}.mp4") for at in (0, 1)]
        decoding = [[program("ffmpeg"), "-threads", 1, "-i", each, "-f", "null", "-"] for each in (copy, *variants)]
        whole, plain = originals.read(listing.read_bytes()), core_seconds(*decoding)
        for name, count in (("1080p and 360p", 2), ("1080p alone", 1)):
            listing.write_bytes(whole._replace(renditions=dict([*whole.renditions.items()][:count])).encoded())
            right = sum(each.symbol == symbols[each.segment] for each in recording.read(copy))
            ours = core_seconds(recording.watch_command(copy, "--once"))
            rows.append([name, f"{right} of {len(symbols)}", f"{ours / seconds:.2f}", f"{plain / seconds:.2f}"])
    return rows


@contextmanager
def _scratch() -> Iterator[Path]:
    with tempfile.TemporaryDirectory() as name:
        yield Path(name)


def _marker(source: object, places: Sequence[object], options: Sequence[object] = ()) -> list[object]:
    return [*TRACER, "mark", EVENT, source, "--segment-seconds", 1, *(f"--to={each}" for each in places), *options]


def _marked(feed: Path, folder: Path, *options: object) -> list[Path]:
    folder.mkdir()
    outs = [folder / f"{each}.ts" for each in "ab"]
    subprocess.run(list(map(str, _marker(feed, outs, ["--once", *options]))), check=True, capture_output=True)
    return outs


def _operators_encoder(feed: Path, coding: Sequence[object], rate: str, *output: object) -> None:
    ffmpeg.run("-i", feed, *coding, "-b:v", rate, "-force_key_frames", "source", "-forced-idr", 1, *output)


def _looped(clip: Clip, rate: int, height: int) -> tuple[list[object], str]:
    """The input and its filters. Each of the clip's frames becomes one, so that none is a repeat at a higher rate."""
    filters = f"scale={height * 16 // 9 // 2 * 2}:{height},setsar=1,settb=1/{rate},setpts=N,format=yuv420p"
    return ["-stream_loop", -1, "-an", "-i", clip.path], filters


def _progressive_feed(clip: Clip, seconds: float, out: Path, rate: int = 25) -> Path:
    source, filters = _looped(clip, rate, 1080)
    ffmpeg.run(*source, "-vf", filters, "-r", rate, "-t", seconds, *ffmpeg.NEARLY_LOSSLESS, *_BT709, "-g", rate, out)
    return out


def _interlaced_feed(seconds: int, folder: Path, height: int = 1080) -> Path:
    """H.264 at 20 Mbit/s for 1080 lines, with B-frames, stereo and 5.1. Four seconds are encoded, and then looped."""
    source, filters = _looped(_SPORT, 50, height)
    coding = *_X264, "-b:v", round(20e6 * (height / 1080) ** 2), "-bf", 2, "-g", 25, "-flags", "+ildct+ilme"
    ffmpeg.run(*source, "-vf", f"{filters},interlace", "-r", 25, "-t", 4, *coding, *_BT709, once := folder / "once.mp4")
    inputs = "-stream_loop", -1, "-i", once, "-f", "lavfi", "-i", "sine=r=48000"
    tracks = "-map", 0, "-map", 1, "-map", 1, "-c:v", "copy", "-ac:a:0", 2, "-c:a:1", "ac3", "-ac:a:1", 6
    ffmpeg.run(*inputs, *tracks, "-t", seconds, folder / "feed.ts")
    return folder / "feed.ts"


def _as_hdr(signal: str) -> list[object]:
    """Put SDR's white at 203 cd/m², which is HDR's reference white."""
    transfer = _TRANSFERS[signal]
    conversion = f"zscale=t={transfer}:p=bt2020:m=bt2020nc:npl=203,format=yuv420p10le"
    return ["-vf", conversion, "-color_trc", transfer, "-color_primaries", "bt2020", "-colorspace", "bt2020nc"]


def _intensities(video: Path, signal: str) -> Iterator[Image]:
    """Each picture's luma as a grey pixel's PQ level, on an SDR screen of 100 cd/m² or an HDR screen of 1,000."""
    with av.open(video) as opened:
        for frame in opened.decode(video=0):
            steps = 1 << frame.format.components[0].bits - 8
            level = ((samples_of(frame)[0].astype(np.float32) / steps - 16) / 219).clip(0, None)
            if signal == "PQ":
                yield level
                continue
            scene = np.where(level < 0.5, level**2 / 3, (np.exp((level - 0.55991073) / 0.17883277) + 0.28466892) / 12)
            power = ((1000 * scene**1.2 if signal == "HLG" else 100 * level**2.4) / 10_000) ** (2610 / 16384)
            yield ((3424 + 77_216 * power) / (4096 + 76_544 * power)) ** (2523 / 32)
