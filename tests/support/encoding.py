"""Making inputs for `tracer encode` with a stock ffmpeg, which also judges the output."""

import subprocess

import numpy as np

from simulator.rig.process import program
from simulator.rig.replica import TRACER, environment
from simulator.video import ffmpeg


def made(folder, picture, *options, name="in.mkv", sound="sine=duration=4"):
    sounds = ["-f", "lavfi", "-i", sound] if sound else []
    ffmpeg.run("-f", "lavfi", "-i", picture, *sounds, "-preset", "ultrafast", *options, ffmpeg.local(folder / name))
    return folder / name


def encode(source, out, *options, **settings):
    """Run `tracer encode --once`. If `source` is bytes, send them to its standard input."""
    sent, name = (source, "-") if isinstance(source, bytes) else (None, source)
    command = [*TRACER, "encode", "match", name, "--out", out, "--once", "--segment-seconds", 1, *options]
    result = subprocess.run(
        list(map(str, command)), input=sent, capture_output=True, env=environment() | settings, timeout=120
    )
    result.stderr = result.stderr.decode()
    return result


def _decoded(media, *options):
    command = [program("ffmpeg"), "-v", "error", "-i", ffmpeg.local(media), *map(str, options), "-"]
    return subprocess.run(command, capture_output=True, check=True).stdout


def shown(video, size=(96, 54)):
    """The RGB pictures that ffmpeg shows, stretched to one size."""
    scale = f"scale={size[0]}:{size[1]}:flags=area+accurate_rnd+full_chroma_int"
    raw = _decoded(video, "-map", "0:v:0", "-vf", scale, "-vsync", 0, "-pix_fmt", "rgb24", "-f", "rawvideo")
    return np.frombuffer(raw, np.uint8).reshape(-1, size[1], size[0], 3).astype(np.int16)


def heard(media):
    """The samples that ffmpeg plays in stereo at 48 kHz, shaped (sample, channel)."""
    raw = _decoded(media, "-map", "0:a:0", "-ac", 2, "-ar", 48_000, "-f", "f32le")
    return np.frombuffer(raw, np.float32).reshape(-1, 2)


def pitches(media):
    """The loudest frequency of each whole second, to the nearest 10 Hz, or 0 where it is silent."""
    sound = heard(media)[:, 0]
    seconds = sound[: len(sound) // 48_000 * 48_000].reshape(-1, 48_000)
    return [round(int(np.abs(np.fft.rfft(each)).argmax()), -1) if each.std() > 0.01 else 0 for each in seconds]
