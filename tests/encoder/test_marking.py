"""`tracer mark`, with ffmpeg and Shaka Packager as the operator's programs and as the judges."""

import subprocess
from random import Random

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from simulator.rig.process import HOST, free_port, program
from simulator.rig.replica import TRACER, environment
from simulator.video import ffmpeg
from simulator.video.copies import TREATMENTS
from simulator.video.recording import Recording, pirated
from tests.support.broadcast import captions, feed, hdr_feed, light_levels, probed
from tests.support.encoding import made, pitches
from tests.support.packagers import shaka
from tests.support.video import assert_read, real_footage, running
from tracer_service.media.transport_stream import PACKET, WRAP, Joiner, Splitter

PICTURE = "pix_fmt", "field_order", "color_space", "color_range", "color_primaries", "color_transfer", "width"


def command(source, *places):
    return [*TRACER, "mark", "match", source, "--segment-seconds", 1, *(f"--to={each}" for each in places)]


def mark(source, *options, names="ab"):
    outs = [source.with_name(f"{each}.ts") for each in names]
    words = map(str, [*command(source, *outs), "--once", *options])
    result = subprocess.run(list(words), capture_output=True, text=True, env=environment(), timeout=120)
    assert result.returncode == 0, result.stderr
    return outs


def properties(media):
    [track] = probed(media, "-select_streams", "v:0", "-show_streams")["streams"]
    return [track.get(each) for each in PICTURE]


def frames(media):
    found = probed(media, "-select_streams", "v:0", "-show_entries", "frame=pts,key_frame")["frames"]
    return {each["pts"]: each["key_frame"] for each in found}


def other_packets(media):
    """Those that are neither the picture's nor the PMT's."""
    rows = np.frombuffer(media.read_bytes(), np.uint8).reshape(-1, PACKET)
    pids = (rows[:, 1].astype(int) & 0x1F) << 8 | rows[:, 2]
    return rows[~np.isin(pids, (0x100, 0x1000, 0x11))].tobytes()


def plane(media, name):
    words = [program("ffmpeg"), "-v", "error", "-i", media, "-vf", f"extractplanes={name}", "-an", "-vsync", "0"]
    raw = subprocess.run([*words, "-f", "rawvideo", "-"], capture_output=True, check=True).stdout
    return np.frombuffer(raw, "<u2").astype(int)


@pytest.mark.slow
@pytest.mark.parametrize("offset", [0.3, WRAP / 90_000 - 3], ids=["ordinary", "across the timestamps' wrap"])
def test_only_the_luma_changes(offset, tmp_path):
    source = feed(tmp_path, "-output_ts_offset", offset)
    outs = mark(source, "--encoder-option", "qp=0")
    for out in outs:
        assert other_packets(out) == other_packets(source)
        assert [each["codec_name"] for each in probed(out, "-show_streams")["streams"]][1:] == ["mp2", "ac3", "scte_35"]
        assert (properties(out), captions(out)) == (properties(source), captions(source))
        assert list(frames(out)) == list(frames(source))
        assert np.array_equal(plane(out, "u"), plane(source, "u"))
        assert 0.5 < (plane(out, "y") - plane(source, "y")).std() < 2
    times = frames(outs[0])
    firsts = {time % WRAP // 90_000: time for time in reversed(times)}
    assert {time for time, is_key_frame in times.items() if is_key_frame} == set(firsts.values())


@pytest.mark.slow
@pytest.mark.parametrize("transfer", ["arib-std-b67", "smpte2084"])
def test_hdr_keeps_its_metadata(transfer, tmp_path):
    out, _ = mark(source := hdr_feed(tmp_path, transfer))
    assert (properties(out), light_levels(out)) == (properties(source), light_levels(source))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "options"),
    [("in.ts", "-c:v mpeg2video -bf 2"), ("in.mp4", "-bf 3"), ("in.mov", "-c:v prores -c:a pcm_s16le")],
)
def test_other_codecs_and_containers_keep_every_picture_and_their_sound(name, options, tmp_path):
    out, _ = mark(source := made(tmp_path, "testsrc2=s=192x108:d=4", *options.split(), name=name))
    assert (properties(out)[0], len(frames(out)), pitches(out)[:3]) == (properties(source)[0], 100, [440] * 3)


@pytest.mark.slow
def test_a_copy_from_a_late_spare_is_read_after_the_operators_encoder_and_the_pirates(tmp_path):
    ffmpeg.run(
        "-i", real_footage(tmp_path / "in.mkv"), "-crf", 16, "-preset", "ultrafast", "-g", 25, tmp_path / "in.ts"
    )
    (tmp_path / "late.ts").write_bytes((whole := (tmp_path / "in.ts").read_bytes())[len(whole) // 1504 * 188 :])
    (tmp_path / "key").write_text("ab" * 32, "utf-16")
    recordings = []
    for name in ("in", "late"):
        for out in mark(tmp_path / f"{name}.ts", "--mark-key", tmp_path / "key"):
            (folder := tmp_path / name / out.stem).mkdir(parents=True)
            cutting = "-force_key_frames", "source", "-sc_threshold", 0, "-hls_time", 0.1, "-hls_list_size", 0
            ffmpeg.run("-i", out, "-preset", "veryfast", "-b:v", "1200k", *cutting, folder / "live.m3u8")
        recordings.append(Recording(tmp_path / name).published(1))
    primary, spare = recordings
    symbols, skipped = spare.random_symbols(0), len(primary.listed()) - len(spare.listed())
    # The spare joins in the middle of a segment, for which it draws a pattern of its own.
    del symbols[0]
    copy = pirated([spare.as_served(symbols, tmp_path / "x.ts")], TREATMENTS["360p at 500 kbit/s"], tmp_path / "x.mp4")
    assert skipped > 0
    assert_read(primary.read(copy), {number + skipped: symbol for number, symbol in symbols.items()}, missing=2)


@pytest.mark.slow
def test_shaka_packager_takes_the_feeds_directly(tmp_path):
    for out in mark(made(tmp_path, "testsrc2=s=192x108:d=4", name="in.ts"), "--segment-seconds", 0.5):
        stream = f"in={out},stream=video,init_segment=init.mp4,segment_template=$Number$.m4s"
        (folder := tmp_path / out.stem).mkdir()
        subprocess.run(shaka(stream, "--hls_master_playlist_output", "master.m3u8"), cwd=folder, check=True)
    assert [each.marked for each in Recording(tmp_path).published(0.5).listed()] == [True] * 9


@pytest.mark.slow
@pytest.mark.parametrize("scheme", ["udp", "srt"])
def test_a_destination_that_is_down_is_reported_and_holds_up_no_other(scheme, tmp_path):
    source, places = made(tmp_path, "testsrc2=s=192x108:d=4", name="in.ts"), [f"{HOST}:{free_port()}" for _ in "ab"]

    def received(place):
        address = f"{scheme}://{place}" + ("?mode=listener" if scheme == "srt" else "")
        words = "-y", "-v", "quiet", "-analyzeduration", "1M", "-i", address, "-frames:v", "50", tmp_path / "got.mkv"
        subprocess.run([program("ffmpeg"), "-nostdin", *words], timeout=60, check=True)
        return len(frames(tmp_path / "got.mkv"))

    with running([*command(source, *(f"{scheme}://{each}" for each in places)), "--loop"], tmp_path) as marker:
        assert received(places[0]) == 50
        marker.until_said(f"variant B to {scheme}://{places[1]} is not being delivered")
        assert received(places[1]) == 50
        assert marker.interrupt() == 0


@pytest.mark.slow
@pytest.mark.parametrize("wraps", [False, True])
def test_timestamps_that_go_back_are_reported_but_their_wrap_is_not(wraps, tmp_path):
    source, first = tmp_path / "in.ts", made(tmp_path, "testsrc2=s=192x108:d=4", name="first.ts")
    if wraps:
        ffmpeg.run("-i", first, "-c", "copy", "-output_ts_offset", WRAP / 90_000 - 3, source)
    else:
        source.write_bytes(first.read_bytes() * 2)
    with running([*command(source, tmp_path / "a.ts", tmp_path / "b.ts"), "--once"], tmp_path) as marker:
        assert marker.process.wait(60) == 0
        assert ("timestamps went back" in marker.said) is not wraps


@pytest.mark.slow
def test_what_cannot_be_marked_is_refused_with_the_reason(tmp_path):
    source, a, b = made(tmp_path, "testsrc2=s=192x108:d=1", name="in.ts"), tmp_path / "a.ts", tmp_path / "b.ts"
    (tmp_path / "key").write_text("abc")
    for places, options, cause in [
        ([a], [], "once for each variant"),
        ([a, source], [], "its own file"),
        ([a, "rtmp://host/live"], [], "srt:// or udp://"),
        ([a, f"udp://{HOST}"], [], "needs a host and a port"),
        ([a, tmp_path / "no/b.ts"], [], "there is no folder"),
        ([a, "/dev/full"], [], "No space left"),
        ([a, b], ["--mark-key", tmp_path / "key"], "64 hexadecimal digits"),
        ([a, b], ["--encoder-option", "presets=fast"], "no option 'presets'"),
        ([a, b], ["--encoder-option", "tune=film"], "hold pictures back"),
    ]:
        words = list(map(str, [*command(source, *places), "--once", *options]))
        result = subprocess.run(words, capture_output=True, text=True, env=environment(), timeout=60)
        assert (result.returncode, cause in result.stderr, "Traceback" in result.stderr) == (1, True, False), result


# A PAT and a PMT from ffmpeg, for H.264 on PID 256.
TABLES = b"".join(
    bytes.fromhex(each).ljust(PACKET, b"\xff")
    for each in ("474000100000b00d0001c100000001f0002ab104b2", "475000100002b0120001c10000e100f0001be100f00015bd4d56")
)


@given(st.lists(st.tuples(st.integers(0, 600), st.integers(0, WRAP - 1), st.booleans()), max_size=5), st.integers())
def test_pictures_of_any_length_come_back_from_their_packets_however_those_are_cut(pictures, seed):
    random, joiner, splitter = Random(seed), Joiner(), Splitter(None)
    sent = [(random.randbytes(size), ticks, is_key_frame) for size, ticks, is_key_frame in pictures]
    stream = TABLES + b"".join(joiner.picture(*each, 256) for each in sent)
    counters = [each & 15 for each in stream[2 * PACKET + 3 :: PACKET]]
    assert counters == [at % 16 for at in range(len(counters))]
    size = random.randint(1, 500)
    chunks = [*(stream[at : at + size] for at in range(0, len(stream), size)), b""]
    found = [(each.content, each.ticks) for chunk in chunks for each in splitter.split(chunk)[1]]
    assert found == [each[:2] for each in sent]
