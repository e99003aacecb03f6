"""`tracer encode` takes one programme's picture and sound, follows them when they change, and names what it omits."""

import pytest

from simulator.video import ffmpeg
from tests.support.encoding import encode, made, pitches, shown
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


def with_captions(h264):
    """Put an A/53 message with one pair of CEA-608 characters before each slice."""
    message = b"\0\0\1\x06\x04\x0e\xb5\x00\x31GA94\x03\x41\xff\xfc\xc8\xe9\xff\x80"
    return h264.replace(b"\0\0\1\x65", message + b"\0\0\1\x65")


def test_each_track_that_is_left_out_is_named(tmp_path):
    bare = made(tmp_path, "testsrc2=s=192x108:d=2", "-threads", 1, name="in.h264", sound=None)
    bare.write_bytes(with_captions(bare.read_bytes()))
    ffmpeg.run("-r", 25, "-i", bare, "-c", "copy", tmp_path / "in.mp4")
    (tmp_path / "words.srt").write_text("1\n00:00:00,000 --> 00:00:01,000\nGoal\n")
    sounds = "-f", "lavfi", "-i", "sine=440:d=2", "-f", "lavfi", "-i", "sine=880:d=2"
    tracks = "-map", 0, "-map", 1, "-map", 2, "-map", 3, "-c:v", "copy", "-ac:a:1", 6
    tags = "-metadata:s:a:0", "language=spa", "-metadata:s:a:1", "language=ger", "-metadata:s:s", "language=fre"
    main = "-disposition:a:0", "comment", "-disposition:a:1", "default"
    files = "-i", tmp_path / "in.mp4", *sounds, "-i", tmp_path / "words.srt"
    ffmpeg.run(*files, *tracks, *tags, *main, tmp_path / "in.mkv")
    said = encode(tmp_path / "in.mkv", tmp_path).stderr
    assert pitches(joined(tmp_path / "a", 1))[0] == 880
    assert all(said.count(each) == 1 for each in ("the sound in spa", "the subtitles in fre", "CEA-608", "mixed down"))
    assert 'LANGUAGE="de"' in (tmp_path / "a/master.m3u8").read_text()
    assert 'lang="de"' in (tmp_path / "a/manifest.mpd").read_text()


def crc32_mpeg(content):
    crc = 0xFFFFFFFF
    for byte in content:
        crc ^= byte << 24
        for _ in range(8):
            crc = (crc << 1 ^ (0x04C11DB7 if crc >> 31 else 0)) & 0xFFFFFFFF
    return crc.to_bytes(4)


def with_scte35(transport):
    """Add a SCTE-35 track on PID 500 to each PMT, because this ffmpeg cannot write one."""
    packets = [transport[at : at + 188] for at in range(0, len(transport), 188)]
    for at, packet in enumerate(packets):
        if packet[1:3] == b"\x50\x00":
            table = packet[5 : 4 + packet[7]]
            body = table[3:10] + b"\xf0\x06\x05\x04CUEI" + table[12:] + b"\x86\xe1\xf4\xf0\x00"
            section = table[:2] + bytes([len(body) + 4]) + body
            packets[at] = (packet[:5] + section + crc32_mpeg(section)).ljust(188, b"\xff")
    return b"".join(packets)


@pytest.mark.parametrize("is_late", [False, True])
def test_scte35_is_named_whenever_it_appears(is_late, tmp_path):
    plain = stream(tmp_path, "in.ts", "gray", 440, seconds=6)
    assert encode((plain if is_late else b"") + with_scte35(plain), tmp_path).stderr.count("SCTE-35") == 1
