"""Stock packagers on a source whose pictures are a bar code: the moment in 12 bars, and the variant in the last 4."""

import os
import platform
import subprocess
from contextlib import ExitStack, contextmanager
from pathlib import Path

from simulator.rig.process import MissingProgram, program

SECONDS, FRAMES, BARS = 0.5, 5, 16
SIZES = ("160x90", "320x180")
NODE_MODULES = Path(__file__).parents[1] / "players/node_modules"
HLS = "-f hls -hls_time 0.5"
DASH = "-f dash -seg_duration 0.5 -adaptation_sets id=0,streams=v"


def from_npm(path):
    if not (NODE_MODULES / path).exists():
        raise MissingProgram("the players and Shaka Packager are not installed; run: npm ci --prefix tests/players")
    return NODE_MODULES / path


def ffmpeg(variant, output, segments=None, live=False, first_moment=0):
    """`output` maps some of [low], [high] and 1:a. It is split at spaces, but not at tabs."""
    bar = f"if(lt(X,12),mod(floor((N+{first_moment * FRAMES})/{FRAMES}/pow(2,X)),2),{int(variant == 'b')})"
    length = "" if segments is None else f":d={segments * SECONDS}"
    pictures = f"color=s={BARS}x2:r={FRAMES / SECONDS}{length},geq=lum='16+219*{bar}':cb=128:cr=128"
    labels = [(label, size) for label, size in zip(("low", "high"), SIZES, strict=True) if f"[{label}]" in output]
    sizes = ";".join(f"[0:v]scale={size}:flags=neighbor,setsar=1[{label}]" for label, size in labels)
    pace = ["-re"] * live
    command = [program("ffmpeg"), "-nostdin", "-loglevel", "error", "-y", *pace, "-f", "lavfi", "-i", pictures]
    command += [*pace, "-f", "lavfi", "-i", f"sine=r=48000{length}", "-filter_complex", sizes]
    encoding = (
        f"-c:v libx264 -preset ultrafast -tune zerolatency -threads 1 -g {FRAMES} -sc_threshold 0 -c:a aac -b:a 32k"
    )
    return command + [
        word.replace("\t", " ") for word in output.replace("ENCODE", encoding).replace("$VARIANT", variant).split(" ")
    ]


def shaka(*arguments):
    machine = "arm64" if platform.machine() in ("arm64", "aarch64") else "x64"
    packager = from_npm(f"shaka-packager/bin/packager-{'osx' if platform.system() == 'Darwin' else 'linux'}-{machine}")
    # It clears a cache for each file that it opens. At the default 32 MiB, it falls behind on a busy machine.
    return [packager, *arguments, "--segment_duration", str(SECONDS), "--io_cache_size", "131072", "--quiet"]


def package(directory, output, segments=24, variants="ab", **options):
    for variant in variants:
        (directory / variant).mkdir(parents=True, exist_ok=True)
        subprocess.run(ffmpeg(variant, output, segments, **options), cwd=directory / variant, check=True)


@contextmanager
def running(command, folder):
    """It is killed at the end, as by a crash."""
    folder.mkdir(parents=True, exist_ok=True)
    with subprocess.Popen(command, cwd=folder) as process:
        try:
            yield process
        finally:
            process.kill()


@contextmanager
def live_from_ffmpeg(directory, segments, window=24):
    """HLS in MPEG-TS under AES-128, and DASH by `$Number$`, from one encode. Both have two bitrates and audio."""
    (directory / "video.key").write_bytes(bytes(range(16)))
    hls = f"f=hls:hls_time=0.5:hls_list_size={window}:hls_flags=delete_segments:master_pl_name=master.m3u8"
    hls += r":hls_key_info_file=../key-info:var_stream_map=\'v:0,agroup:en	v:1,agroup:en	a:0,agroup:en\'"
    dash = rf"f=dash:seg_duration=0.5:window_size={window}:adaptation_sets=\'id=0,streams=v	id=1,streams=a\'"
    (directory / "key-info").write_text(f"video.key\n{directory / 'video.key'}\n")
    output = "-map [low] -map [high] -map 1:a ENCODE -b:v:0 50k -b:v:1 200k -flags +global_header"
    output += f" -f tee [{hls}]live-%v.m3u8|[{dash}]live.mpd"
    with ExitStack() as stack:
        for variant in "ab":
            (directory / variant).mkdir(exist_ok=True)
            (directory / variant / "video.key").write_bytes(bytes(range(16)))
            stack.enter_context(running(ffmpeg(variant, output, segments, live=True), directory / variant))
        yield


@contextmanager
def live_from_shaka(directory, segments, window=24):
    """HLS and DASH by `$Time$` on the same fMP4 files, in two bitrates with audio."""
    with ExitStack() as stack:
        for variant in "ab":
            low, high = pipes = [directory / f"{variant}-{name}.ts" for name in ("low", "high")]
            for pipe in pipes:
                pipe.unlink(missing_ok=True)
                os.mkfifo(pipe)
            streams = [
                f"in={source},stream={kind},init_segment={name}/init.mp4,segment_template={name}/$Time$.m4s,"
                f"playlist_name={name}.m3u8,bandwidth={rate}"
                for source, kind, name, rate in [
                    (low, "video", "low", 50_000),
                    (high, "video", "high", 200_000),
                    (low, "audio", "sound", 32_000),
                ]
            ]
            options = f"--io_block_size 188 --time_shift_buffer_depth {window * SECONDS} --mpd_output live.mpd"
            options += " --hls_playlist_type LIVE --hls_master_playlist_output master.m3u8"
            stack.enter_context(running(shaka(*streams, *options.split()), directory / variant))
            # Shaka Packager reads 64 KiB before it starts, so null packets fill the stream up.
            promptly = "-muxdelay 0 -pes_payload_size 0 -flush_packets 1 -muxrate 1M -f mpegts"
            output = f"-map [low] -map 1:a ENCODE {promptly} {low} -map [high] ENCODE {promptly} {high}"
            stack.enter_context(running(ffmpeg(variant, output, segments, live=True), directory))
        yield


def read_bars(levels):
    """The moment and the symbol."""
    bits = [level > 128 for level in levels]
    return sum(bit << place for place, bit in enumerate(bits[:12])), int(bits[13])


def watch(address, stream="0:v:0"):
    """What stock ffmpeg decodes: each frame's moment and symbol."""
    command = [program("ffmpeg"), "-loglevel", "error", "-nostdin", "-i", str(address), "-map", stream]
    command += ["-vf", f"scale={BARS}:1:flags=area", "-vsync", "0", "-pix_fmt", "gray", "-f", "rawvideo", "-"]
    result = subprocess.run(command, capture_output=True, timeout=60)
    assert (result.returncode, result.stderr) == (0, b"")
    return [read_bars(result.stdout[at : at + BARS]) for at in range(0, len(result.stdout), BARS)]
