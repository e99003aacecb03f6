"""`tracer encode` takes one programme's picture and sounds, follows them when they change, and names what it omits."""

import m3u8
import pytest

from simulator.video import ffmpeg
from simulator.video.recording import Recording
from tests.support.broadcast import captions, feed, probed, with_scte35
from tests.support.encoding import encode, pitches, shown
from tests.support.video import joined

pytestmark = pytest.mark.slow
FAST = "-c:v", "libx264", "-preset", "ultrafast", "-g", 12


def inputs(*sources):
    words = [word for each in sources for word in ("-f", "lavfi", "-i", each)]
    return [*words, *(word for at in range(len(sources)) for word in ("-map", at)), *FAST]


def brightness(out):
    """Of each second's middle picture."""
    return [round(int(each.mean()), -1) for each in shown(joined(out / "a"))[12::25]]


def stream(folder, name, colour, pitch, *options, seconds=4):
    sources = [f"color={colour}:s=192x108:d={seconds}", *([f"sine={pitch}:d={seconds}"] if pitch else [])]
    ffmpeg.run(*inputs(*sources), *options, folder / name)
    return (folder / name).read_bytes()


@pytest.fixture
def two_programmes(tmp_path):
    sources = "color=0x282828:s=192x108:d=3", "sine=440:d=3", "color=0xc8c8c8:s=320x180:d=3", "sine=880:d=3"
    programmes = "-program", "program_num=7:title=News:st=0:st=1", "-program", "program_num=9:title=Sport:st=2:st=3"
    ffmpeg.run(*inputs(*sources), *programmes, tmp_path / "two.ts")
    return tmp_path / "two.ts"


@pytest.mark.parametrize(("option", "grey", "pitch"), [(None, 40, 440), (7, 40, 440), (9, 200, 880)])
def test_a_programmes_picture_comes_with_its_own_sound(two_programmes, option, grey, pitch, tmp_path):
    said = encode(two_programmes, tmp_path, *(["--programme", option] if option else [])).stderr
    assert (brightness(tmp_path), pitches(joined(tmp_path / "a", 1))[:2]) == ([grey] * 3, [pitch] * 2)
    assert ("9 (Sport)" in said and "--programme" in said) == (option is None)


def test_a_programme_that_is_not_there_is_refused_with_those_that_are(two_programmes, tmp_path):
    result = encode(two_programmes, tmp_path, "--programme", 8)
    assert (result.returncode, "no programme 8" in result.stderr, "7 (News)" in result.stderr) == (1, True, True)


@pytest.mark.parametrize("flags", ["empty_moov", "empty_moov+separate_moof", "empty_moov+dash+global_sidx"])
@pytest.mark.parametrize("piped", [True, False])
def test_long_fragments_keep_all_their_sound(flags, piped, tmp_path):
    sent = stream(tmp_path, "in.mp4", "gray", 440, "-movflags", flags, "-frag_duration", 6_000_000, seconds=18)
    said = encode(sent if piped else tmp_path / "in.mp4", tmp_path).stderr
    assert pitches(joined(tmp_path / "a", 1)) == [440] * 18
    assert "warning" not in said


def test_sound_that_is_announced_late_is_carried_from_a_file_and_named_on_a_live_input(tmp_path):
    sent = stream(tmp_path, "1.ts", "gray", None, seconds=10)
    sent += stream(tmp_path, "2.ts", "gray", 440, "-output_ts_offset", 10, "-metadata:s:a", "language=spa")
    assert "the sound in spa" in encode(sent, tmp_path).stderr
    (tmp_path / "both.ts").write_bytes(sent)
    encode(tmp_path / "both.ts", tmp_path)
    assert pitches(joined(tmp_path / "a", 1))[:13] == [0] * 10 + [440] * 3


BACKUPS = {
    "another PMT": "-mpegts_pmt_start_pid 4000 -mpegts_start_pid 600",
    "another service": "-mpegts_service_id 5 -mpegts_pmt_start_pid 4000 -mpegts_start_pid 600",
    "another sound codec": "-c:a ac3",
    "another sound codec and PID": "-c:a ac3 -streamid 1:700",
    "another picture codec": "-c:v mpeg2video -q:v 2",
    "swapped PIDs": "-streamid 0:257 -streamid 1:256",
}


@pytest.mark.parametrize("backup", BACKUPS)
@pytest.mark.parametrize("piped", [True, False])
def test_picture_and_sound_go_on_when_a_backup_encoder_takes_over(backup, piped, tmp_path):
    sent = stream(tmp_path, "main.ts", "0x282828", 440, seconds=8)
    sent += stream(tmp_path, "backup.ts", "0xc8c8c8", 880, *BACKUPS[backup].split(), seconds=8)
    (tmp_path / "both.ts").write_bytes(sent)
    assert encode(sent if piped else tmp_path / "both.ts", tmp_path).returncode == 0
    greys, tones = brightness(tmp_path), pitches(joined(tmp_path / "a", 1))
    assert (greys[:7], greys[-6:], tones[:7], tones[-6:]) == ([40] * 7, [200] * 6, [440] * 7, [880] * 6)
    assert 15 <= len(greys) <= 17


def test_the_main_sound_comes_first_and_a_track_that_is_left_out_is_named(tmp_path):
    (tmp_path / "words.srt").write_text("1\n00:00:00,000 --> 00:00:01,000\nGoal\n")
    tags = "-metadata:s:a:0", "language=spa", "-metadata:s:a:1", "language=ger", "-metadata:s:s", "language=fre"
    main = "-disposition:a:0", "comment", "-disposition:a:1", "default"
    sources = inputs("testsrc2=s=192x108:d=2", "sine=440:d=2", "sine=880:d=2")
    ffmpeg.run(*sources[:12], "-i", tmp_path / "words.srt", *sources[12:], "-map", 3, *tags, *main, tmp_path / "in.mkv")
    said = encode(tmp_path / "in.mkv", tmp_path).stderr
    assert [pitches(joined(tmp_path / "a", track))[0] for track in (1, 2)] == [880, 440]
    assert (said.count("the subtitles in fre"), said.count("warning")) == (1, 1)
    sounds = m3u8.load(str(tmp_path / "a/master.m3u8")).media
    assert [(each.language, each.default) for each in sounds] == [("de", "YES"), ("es", "NO")]


@pytest.mark.parametrize(("options", "rate"), [([], "25/1"), (["--field-rate"], "50/1")])
def test_a_broadcasters_feed_keeps_its_languages_its_surround_sound_and_its_captions(options, rate, tmp_path):
    said = encode(source := feed(tmp_path), tmp_path, *options).stderr
    assert all(each in said for each in ("stereo in eng", "5.1 in spa", "with captions", "SCTE-35")), said
    assert [pitches(joined(tmp_path / "b", track))[:3] for track in (1, 2)] == [[440] * 3, [880] * 3]
    assert captions(joined(tmp_path / "b")) == captions(source) != b""
    [picture], [surround] = (probed(joined(tmp_path / "b", each), "-show_streams")["streams"] for each in (0, 2))
    assert (picture["r_frame_rate"], surround["channel_layout"]) == (rate, "5.1")
    served = Recording(tmp_path).published(1).origin / "match"
    media = [(each.type, each.language, each.channels) for each in m3u8.load(str(served / "master.m3u8")).media]
    assert {("AUDIO", "en", "2"), ("AUDIO", "es", "6"), ("CLOSED-CAPTIONS", "en", None)} == set(media)
    assert all(each in (served / "manifest.mpd").read_text() for each in ('lang="en"', 'lang="es"', "cea-608"))


@pytest.mark.parametrize("is_late", [False, True])
def test_scte35_is_named_whenever_it_appears(is_late, tmp_path):
    plain = stream(tmp_path, "in.ts", "gray", 440, seconds=6)
    assert encode((plain if is_late else b"") + with_scte35(plain), tmp_path).stderr.count("SCTE-35") == 1
