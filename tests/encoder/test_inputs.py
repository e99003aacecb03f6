"""`tracer encode` on files that a stock ffmpeg made. Its output must be what `tracer origin` takes."""

import subprocess
import sys

import av
import m3u8
import numpy as np
import pytest

from simulator.rig.replica import TRACER
from simulator.video import ffmpeg
from simulator.video.recording import Recording
from tests.support.encoding import encode, made
from tests.support.video import joined, lumas, real_footage
from tracer_service.media.manifests import dash

PICTURE = "testsrc2=size=192x108:rate={}:duration=4"
CASES = {
    "25": (PICTURE.format(25), [], "25", (192, 108)),
    "29.97": (PICTURE.format("30000/1001"), [], "30000/1001", (192, 108)),
    "50": (PICTURE.format(50), [], "50", (192, 108)),
    "59.94": (PICTURE.format("60000/1001"), [], "60000/1001", (192, 108)),
    "variable rate": (PICTURE.format(30), ["-vf", "select='lt(mod(n,40),25)+gt(n,100)'", "-vsync", "vfr"], "30", None),
    "odd size": (PICTURE.format(25), ["-vf", "scale=191:107,setsar=1", "-c:v", "ffv1"], "25", (190, 106)),
    "wide pixels": (PICTURE.format(25), ["-vf", "scale=144:108,setsar=4/3"], "25", (192, 108)),
    "10-bit 4:2:2": (PICTURE.format(25), ["-pix_fmt", "yuv422p10le"], "25", (192, 108)),
    "RGB": (PICTURE.format(25), ["-c:v", "png"], "25", (192, 108)),
    "5.1 sound": (PICTURE.format(25), ["-ac", 6, "-c:a", "ac3"], "25", (192, 108)),
    "black": ("color=black:size=192x108:duration=4", [], "25", (192, 108)),
    "frozen": ("smptebars=size=192x108:duration=4", [], "25", (192, 108)),
}


@pytest.mark.slow
@pytest.mark.parametrize("case", CASES)
def test_an_ordinary_input_gives_marked_half_second_segments(case, tmp_path):
    picture, options, rate, size = CASES[case]
    recording = Recording.encoded(made(tmp_path, picture, *options), tmp_path, 0.5).published(0.5)
    segments = recording.listed()
    assert len(segments) in (8, 9)
    assert all(each.marked for each in segments)
    starts = np.cumsum([0, *(each.seconds for each in segments[:7])])
    assert np.abs(starts - 0.5 * np.arange(8)).max() <= 0.021
    with av.open(str(joined(tmp_path / "a"))) as video, av.open(str(joined(tmp_path / "b", 1))) as sound:
        stream = video.streams.video[0]
        assert (str(stream.guessed_rate), stream.width, stream.height) == (rate, *(size or (192, 108)))
        assert abs(sum(frame.samples for frame in sound.decode(audio=0)) / 48_000 - 4) < 0.15
    assert {"master.m3u8", "manifest.mpd"} <= {each.name for each in (recording.origin / "match").iterdir()}


def test_renditions_whose_sizes_had_to_be_rounded_share_a_ladder(tmp_path):
    recording = Recording.encoded(made(tmp_path, PICTURE.format(25)), tmp_path, 1, "108p,100p,70p").published(1)
    assert [len(recording.listed(rendition)) for rendition in range(3)] == [4, 4, 4]
    groups = dash.parse((recording.origin / "match/manifest.mpd").read_bytes()).iter(f"{dash.NAMESPACE}AdaptationSet")
    counts = [(each.get("contentType"), len(each.findall(f"{dash.NAMESPACE}Representation"))) for each in groups]
    assert counts == [("video", 3), ("audio", 1)]


def test_black_pictures_differ_between_variants_even_where_the_encoder_drops_the_mark(tmp_path):
    source = made(tmp_path, "color=black:size=192x108:duration=3", sound=None)
    assert encode(source, tmp_path, "--encoder-option", "crf=35").returncode == 0
    assert np.array_equal(lumas(joined(tmp_path / "a")), lumas(joined(tmp_path / "b")))
    assert [each.marked for each in Recording(tmp_path).published(1).listed()] == [True] * 3


def test_a_flash_and_its_beep_stay_together_across_gaps_in_both(tmp_path):
    picture = "color=black:size=192x108:rate=30:duration=6,drawbox=t=fill:c=white:enable='gte(t,5)'"
    gaps = "-vf", "select='not(between(t,1,2))'", "-vsync", "vfr", "-af", "aselect='not(between(t,2.5,3.2))'"
    source = made(tmp_path, picture, *gaps, "-c:a", "pcm_s16le", sound="aevalsrc='sin(3000*t)*gte(t,5)':d=6:s=44100")
    Recording.encoded(source, tmp_path, 1)
    with av.open(str(joined(tmp_path / "a"))) as video, av.open(str(joined(tmp_path / "a", 1))) as sound:
        flash = next(frame.time for frame in video.decode(video=0) if frame.to_ndarray()[0, 0] > 200)
        beep = next(frame.time for frame in sound.decode(audio=0) if frame.to_ndarray().max() > 0.3)
    assert abs(flash - 5) < 0.04
    assert abs(beep - flash) < 0.04


def test_interlaced_pictures_are_deinterlaced(tmp_path):
    moving = "color=black:size=192x108:rate=50:duration=2[back];color=white:size=30x108:rate=50[bar];"
    picture = f"{moving}[back][bar]overlay=x='mod(t*300,160)':shortest=1,tinterlace=interleave_top"
    source = made(tmp_path, picture, "-flags", "+ilme+ildct", "-top", 1, name="in.ts", sound=None)
    Recording.encoded(source, tmp_path, 1)
    before, after = (np.abs(np.diff(lumas(each), axis=1)).mean() for each in (source, joined(tmp_path / "a")))
    assert after < before / 5


def test_a_phones_rotation_is_applied(tmp_path):
    turned = tmp_path / "turned.mp4"
    picture = "color=black:size=192x108:duration=1,drawbox=w=40:h=40:t=fill:c=white"
    ffmpeg.run("-i", made(tmp_path, picture, sound=None), "-c", "copy", "-metadata:s:v", "rotate=90", turned)
    ffmpeg.run("-i", turned, tmp_path / "upright.mp4")
    Recording.encoded(turned, tmp_path, 1)
    assert np.abs(lumas(joined(tmp_path / "a")) - lumas(tmp_path / "upright.mp4")).mean() < 2


def test_a_size_that_changes_mid_stream_and_damaged_packets_do_not_stop_it(tmp_path):
    first = made(tmp_path, PICTURE.format(25), name="1.ts").read_bytes()
    second = made(tmp_path, "testsrc2=size=160x160:duration=4", name="2.ts").read_bytes()
    (tmp_path / "my: film.ts").write_bytes(first[:20_000] + bytes(3000) + first[23_000:] + second)
    Recording.encoded(tmp_path / "my: film.ts", tmp_path, 1)
    frames = lumas(joined(tmp_path / "a"))
    assert frames.shape[1:] == (108, 192)
    assert abs(len(frames) - 200) < 10
    assert frames[-1, :, :30].max() < 22 < frames[-1, :, 60:130].mean()


def test_the_mark_is_faint_new_in_each_segment_and_the_same_in_each_rendition(tmp_path):
    Recording.encoded(real_footage(tmp_path / "in.mkv", most_seconds=1), tmp_path, 1, "360p:30M,180p:20M")
    large, small = (lumas(joined(tmp_path / "b", at)) - lumas(joined(tmp_path / "a", at)) for at in (0, 1))
    assert 0.1 < (large / 2).std() < 0.8

    def pattern(differences):
        return differences.reshape(len(differences), 45, -1, 80, differences.shape[2] // 80).mean((0, 2, 4)).ravel()

    assert np.corrcoef(pattern(large[:25]), pattern(small[:25]))[0, 1] > 0.8
    assert abs(np.corrcoef(pattern(large[:25]), pattern(large[25:]))[0, 1]) < 0.1


def test_strength_0_is_no_mark_and_says_so(tmp_path):
    result = encode(made(tmp_path, PICTURE.format(25)), tmp_path, "--strength", 0, "--encoder-option", "threads=1")
    assert "nobody can be traced" in result.stderr
    with pytest.raises(ValueError, match="they are identical"):
        Recording(tmp_path).published(1)


def test_standard_input_and_another_encoder(tmp_path):
    source = made(tmp_path, PICTURE.format(25), name="in.ts")
    options = "--once", "--segment-seconds", "2", "--encoder", "libx265", "--encoder-option", "preset=ultrafast"
    subprocess.run(
        [*TRACER, "encode", "match", "-", "--out", tmp_path, *options], input=source.read_bytes(), check=True
    )
    assert [each.marked for each in Recording(tmp_path).published(2).listed()][:2] == [True, True]
    assert m3u8.load(str(tmp_path / "a/master.m3u8")).playlists[0].stream_info.codecs.startswith("hvc1")


@pytest.mark.slow
def test_what_cannot_be_encoded_is_refused_with_the_reason(tmp_path):
    fine = made(tmp_path, PICTURE.format(25))
    hdr = made(tmp_path, PICTURE.format(25), "-pix_fmt", "yuv420p10le", "-color_trc", "smpte2084", name="hdr.mkv")
    (tmp_path / "notes.txt").write_text("not a video")
    for arguments, cause in [
        ([hdr, "--encoder", "libx264"], "HDR (PQ)"),
        ([made(tmp_path, "sine=duration=1", name="in.wav", sound=None)], "it has no video"),
        ([tmp_path / "notes.txt"], "cannot read"),
        ([tmp_path / "missing.mp4"], "there is no file"),
        ([fine, "--encoder", "x264"], "no video encoder 'x264'"),
        ([fine, "--encoder", "libx264rgb"], "libx264rgb cannot encode 8-bit 4:2:0"),
        ([fine, "--encoder-option", "presets=fast"], "libx264 has no option 'presets'"),
        ([fine, "--segment-seconds", "0.2"], "--segment-seconds 0.5 or more"),
        ([fine, "--listen"], "--listen needs an address"),
    ]:
        result = encode(arguments[0], tmp_path / "out", *arguments[1:])
        assert (result.returncode, cause in result.stderr, "Traceback" in result.stderr) == (1, True, False), result


@pytest.mark.parametrize("command", ["encode match in.mp4 --out out", "watch match tv in.mp4 --origin out"])
def test_without_the_extra_the_commands_say_how_to_install_it(command):
    hidden = "import sys; sys.modules['av'] = None; from tracer_service.cli.main import main; main()"
    result = subprocess.run([sys.executable, "-c", hidden, *command.split()], capture_output=True, text=True)
    assert (result.returncode, result.stderr.endswith("pip install '.[video]'\n")) == (1, True)
