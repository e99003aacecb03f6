"""Viewers see and hear what ffmpeg shows and plays of the input: its colours, range, shape and sound."""

from random import Random

import av
import numpy as np
import pytest

from simulator.video import ffmpeg
from simulator.video.recording import Recording
from tests.support.encoding import encode, heard, made, shown
from tests.support.video import joined

# Four flat quarters, so that a wrong matrix, range, rotation or mirror image each changes a quarter's colour.
QUARTERS = (
    "color=0xe01828:s={}:d=0.6,format=rgb24,drawbox=iw/2:0:iw/2:ih/2:0x20c040:t=fill,"
    "drawbox=0:ih/2:iw/2:ih/2:0x101010:t=fill,drawbox=iw/2:ih/2:iw/2:ih/2:0xd0d0f0:t=fill"
)
MATRICES = {"bt709": "bt709", "smpte170m": "bt601", "bt470bg": "bt601", "bt2020nc": "bt2020", "unknown": "bt601"}
INTERLACED = "-flags", "+ilme+ildct", "-top", 1
PALETTE = "split[a][b];[a]palettegen[palette];[b][palette]paletteuse"
# Two conversions to 8 bits and back can each be a level out.
TOLERANCE = 4


def quarters(video):
    return shown(video)[:, 13::27, 24::48]


def coloured(folder, matrix="bt709", levels="tv", size="320x180", *options, name="in.mkv", then="null"):
    convert = f"scale=out_color_matrix={MATRICES[matrix]}:out_range={levels},{then}"
    tags = "-colorspace", matrix, "-color_range", levels, "-pix_fmt", "yuv420p", "-c:v", "libx264", "-crf", 8
    source = made(folder, QUARTERS.format(size), "-vf", convert, *tags, *options, name=name, sound=None)
    assert np.abs(quarters(source)[0, 1, 0] - 16).max() <= 1
    return source


def assert_same_colours(source, out, renditions):
    expected = quarters(source)[0]
    for variant in "ab":
        for rendition in range(renditions):
            assert np.abs(quarters(joined(out / variant, rendition)) - expected).max() <= TOLERANCE


def test_scaled_bt709_keeps_its_colours(tmp_path):
    Recording.encoded(coloured(tmp_path), tmp_path, 1, "120p")
    assert np.abs(quarters(joined(tmp_path / "a"))[0, 0, 0] - (224, 24, 40)).max() <= TOLERANCE


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(24))
def test_any_mix_of_matrix_range_depth_interlacing_and_shape_looks_as_in_ffmpeg(seed, tmp_path):
    pick = Random(seed).choice
    (size, pixel, aspect) = pick([("320x180", "1", 16 / 9), ("240x180", "4/3", 16 / 9), ("360x288", "16/15", 4 / 3)])
    options = "-pix_fmt", pick(["yuv420p", "yuv422p10le", "yuv444p", "yuv420p10le"]), *pick([(), INTERLACED])
    matrix, name = list(MATRICES)[seed % 5], pick(["in.mkv", "in.ts", "in.mp4"])
    source = coloured(tmp_path, matrix, pick(["tv", "pc"]), size, *options, name=name, then=f"setsar={pixel}")
    Recording.encoded(source, tmp_path, 1, pick(["180p,90p", "144p,72p"]))
    assert_same_colours(source, tmp_path, 2)
    with av.open(str(joined(tmp_path / "a"))) as video:
        assert float(video.streams.video[0].display_aspect_ratio) == pytest.approx(aspect, rel=0.01)


@pytest.mark.slow
@pytest.mark.parametrize(
    "options",
    ["-c:v png", f"-c:v png -vf {PALETTE}", "-c:v mjpeg -q:v 2", "-c:v ffv1 -pix_fmt gray", "-c:v libx264rgb"],
)
def test_inputs_that_are_not_broadcast_video_look_as_in_ffmpeg(options, tmp_path):
    source = made(tmp_path, QUARTERS.format("320x180"), *options.split(), name="in.avi", sound=None)
    Recording.encoded(source, tmp_path, 1, "180p,90p")
    assert_same_colours(source, tmp_path, 2)


@pytest.mark.parametrize(
    "turn", [(0, True, False), (90, True, False), (0, False, True), (270, True, False), (180, False, False)]
)
def test_a_turned_or_mirrored_recording_is_shown_as_in_ffmpeg(turn, tmp_path):
    with av.open(str(coloured(tmp_path, name="in.mp4"))) as plain, av.open(str(tmp_path / "turned.mp4"), "w") as out:
        stream = out.add_stream_from_template(plain.streams.video[0])
        stream.set_display_rotation(*turn)
        for packet in (each for each in plain.demux() if each.size):
            packet.stream = stream
            out.mux(packet)
    assert not np.array_equal(quarters(tmp_path / "turned.mp4"), quarters(tmp_path / "in.mp4"))
    Recording.encoded(tmp_path / "turned.mp4", tmp_path, 1)
    assert_same_colours(tmp_path / "turned.mp4", tmp_path, 1)


@pytest.mark.parametrize(
    ("first", "second"),
    [(("bt709", "tv"), ("smpte170m", "tv")), (("bt470bg", "tv"), ("bt709", "pc")), (("bt709", "pc"), ("bt709", "tv"))],
)
def test_colours_stay_right_when_the_input_changes_its_matrix_or_range(first, second, tmp_path):
    parts = [coloured(tmp_path, *each, name=f"{at}.ts") for at, each in enumerate((first, second))]
    (tmp_path / "both.ts").write_bytes(b"".join(each.read_bytes() for each in parts))
    Recording.encoded(tmp_path / "both.ts", tmp_path, 1)
    assert len(quarters(joined(tmp_path / "a"))) >= 28
    assert_same_colours(parts[0], tmp_path, 1)


def test_a_change_from_16_by_9_to_4_by_3_at_one_size_gets_black_bars(tmp_path):
    white = "color=white:s=360x288:d=1"
    wide, narrow = (made(tmp_path, white, "-aspect", each, name=f"{each}.ts", sound=None) for each in ("16:9", "4:3"))
    (tmp_path / "both.ts").write_bytes(wide.read_bytes() + narrow.read_bytes())
    Recording.encoded(tmp_path / "both.ts", tmp_path, 1)
    widths = (shown(joined(tmp_path / "a"))[:, 27, :, 0] > 128).sum(axis=1)
    # The decoder gives the shape of the picture that it is working on, which can be the next one.
    assert (list(widths[:24]), list(widths[25:])) == ([96] * 24, [72] * 25)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("layout", "channels", "options"),
    [
        ("mono", 1, "-c:a mp2 -ar 32000"),
        ("stereo", 2, "-c:a aac -ar 44100"),
        ("5.1(side)", 6, "-c:a ac3"),
        ("5.1", 6, "-c:a pcm_s24le -ar 96000"),
        ("7.1", 8, "-c:a flac"),
    ],
)
def test_each_channel_is_as_loud_on_each_side_as_in_ffmpegs_stereo(layout, channels, options, tmp_path):
    tones = [300 + 200 * at for at in range(channels)]
    sound = "aevalsrc='" + "|".join(f"0.1*sin(2*PI*{each}*t)" for each in tones) + f"':c={layout}:d=3"
    source = made(tmp_path, "color=s=192x108:d=3", *options.split(), sound=sound)
    Recording.encoded(source, tmp_path, 1)
    ffmpeg.run("-i", source, "-vn", "-ac", 6 if channels > 2 else 2, "-ar", 48_000, tmp_path / "judge.m4a")
    ours, theirs = (
        np.abs(np.fft.rfft(heard(each)[48_000:96_000], axis=0))[tones] / 24_000
        for each in (joined(tmp_path / "a", 1), tmp_path / "judge.m4a")
    )
    assert theirs.max() > 0.02
    assert np.abs(ours - theirs).max() < 0.003


@pytest.mark.slow
def test_what_viewers_get_differently_is_said(tmp_path):
    first = coloured(tmp_path, "bt709", "tv", "320x180", "-color_primaries", "bt709", name="1.ts")
    second = coloured(tmp_path, "bt709", "tv", "320x180", "-color_primaries", "bt2020", *INTERLACED, name="2.ts")
    said = encode(first.read_bytes() + second.read_bytes(), tmp_path).stderr
    assert "colour primaries" in said and "is interlaced" in said
    assert "warning" not in encode(first, tmp_path).stderr
    untagged = coloured(tmp_path, "unknown", "tv", "1280x720")
    assert "does not name its colour matrix" in encode(untagged, tmp_path, "--ladder", "180p").stderr
