"""DVB subtitles and teletext pass through `tracer mark` untouched and in step. ffmpeg decodes them as the judge."""

import subprocess

import pytest

from simulator.rig.process import program
from simulator.video import ffmpeg
from tests.encoder.test_marking import mark
from tests.support.broadcast import probed, with_tracks
from tests.support.encoding import made
from tracer_service.media.transport_stream import PACKET, TICKS, packetised

pytestmark = pytest.mark.slow
DVB, TELETEXT = 0x200, 0x201
# Their entries in the PMT: German for the hard of hearing on page 7, and French on page 888.
ENTRIES = bytes.fromhex("06e200f00a5908") + b"deu\x20\0\7\0\7" + bytes.fromhex("06e201f0075605") + b"fra\x10\x88"
# Each subtitle's time, in seconds after the first picture.
TIMES = 0.52, 1.8, 3.0
HAMMING = bytes.fromhex("1502495e6473382fd0c78c9ba1b6fdea")


def dvb_subtitle(number):
    """A display set of ETSI EN 300 743 that shows a bar, which is wider for each subtitle."""
    version, width = number << 4, 8 + 2 * number
    row = b"\x11" + b"\x11" * (width // 2) + b"\0\xf0"
    segments = {
        0x10: bytes([1, version | 0x0B, 0, 0xFF, 0, 20, 0, 20]),
        0x11: bytes([0, version | 0x0F, 0, width, 0, 2, 0x4B, 0, 0, 3, 0, 1, 0, 0, 0xF0, 0]),
        0x13: bytes([0, 1, version | 1, 0, len(row), 0, len(row)]) + row + row,
        0x80: b"",
    }
    return (
        b"\x20\0" + b"".join(bytes([15, kind, 0, 7, 0, len(each)]) + each for kind, each in segments.items()) + b"\xff"
    )


def teletext(number):
    """Lines of ETSI EN 300 472: page 888's header, a row of text, and another page's header, which ends the first."""

    def line(row, content):
        whole = bytes([HAMMING[row % 2 * 8], HAMMING[row // 2]]) + content
        return b"\x03\x2c\xe7\xe4" + bytes(int(f"{each:08b}"[::-1], 2) for each in whole)

    def text(characters, length):
        return bytes(each | (each.bit_count() + 1) % 2 << 7 for each in characters.ljust(length))

    def header(page):
        return line(0, bytes(HAMMING[each] for each in (page & 15, page >> 4, 0, 8, 0, 8, 1, 1)) + text(b"", 32))

    return b"\x10" + header(0x88) + line(20, text(b"\x0b\x0bBut %d\x0a\x0a" % number, 40)) + header(0xFF)


def pes(payload, ticks):
    stamp = 0x21 << 32 | (ticks >> 30) << 33 | (ticks >> 15 & 0x7FFF) << 17 | 1 << 16 | (ticks & 0x7FFF) << 1 | 1
    body = b"\x84\x80\x24" + stamp.to_bytes(5).ljust(0x24, b"\xff") + payload
    return b"\0\0\1\xbd" + len(body).to_bytes(2) + body


def clocked(media):
    """Each packet, with the last PCR before it."""
    content, clock = media.read_bytes(), 0
    for packet in (content[at : at + PACKET] for at in range(0, len(content), PACKET)):
        if packet[3] & 0x20 and packet[4] >= 7 and packet[5] & 0x10:
            clock = int.from_bytes(packet[6:11]) >> 7
        yield clock, packet


def first_picture(media):
    return float(probed(media, "-select_streams", "v:0", "-show_streams")["streams"][0]["start_time"])


def subtitled(folder, *options):
    plain = made(folder, "testsrc2=s=192x108:d=4", *options, name="plain.ts")
    due, packets, start = list(enumerate(TIMES)), [], first_picture(plain)
    for clock, packet in clocked(plain):
        if due and clock >= (ticks := round((start + due[0][1]) * TICKS)) - TICKS // 2:
            number, _ = due.pop(0)
            packets.append(packetised(pes(dvb_subtitle(number), ticks), DVB, number))
            packets.append(packetised(pes(teletext(number), ticks), TELETEXT, number))
        packets.append(packet)
    assert not due
    (folder / "in.ts").write_bytes(with_tracks(b"".join(packets), ENTRIES))
    return folder / "in.ts"


def described(media):
    tracks = probed(media, "-select_streams", "s", "-show_streams", "-show_data")["streams"]
    return [(each["codec_name"], each["tags"]["language"], each["extradata"]) for each in tracks]


def bars(media):
    """When ffmpeg shows each DVB subtitle, in seconds after the first picture."""
    shown = probed(media, "-select_streams", "s:0", "-show_frames")["frames"]
    return [round(float(each["pts_time"]) - first_picture(media), 2) for each in shown if each["num_rects"]]


def captions(media):
    reading = "-v", "error", "-txt_format", "text", "-txt_page", "888", "-i", media, "-map", "0:s:1", "-f", "srt", "-"
    return subprocess.run([program("ffmpeg"), *reading], capture_output=True, check=True, text=True).stdout


@pytest.mark.parametrize("codec", ["libx264", "mpeg2video"])
def test_in_a_transport_stream_they_keep_their_packets_and_their_place_on_the_clock(codec, tmp_path):
    def packets(media):
        return [each for each in clocked(media) if int.from_bytes(each[1][1:3]) & 0x1FFF in (DVB, TELETEXT)]

    source = subtitled(tmp_path, "-c:v", codec, "-bf", 2)
    for out in mark(source):
        assert (packets(out), described(out)) == (packets(source), described(source))
        assert bars(out) == list(TIMES)
    assert captions(out) == captions(source) and all(f"But {number}" in captions(out) for number in range(3))


def test_dvb_subtitles_from_another_container_keep_their_language_page_and_times(tmp_path):
    source = subtitled(tmp_path, "-bf", 2)
    ffmpeg.run("-i", source, "-map", "0:v", "-map", "0:a", "-map", "0:s:0", "-c", "copy", tmp_path / "in.mkv")
    out, _ = mark(tmp_path / "in.mkv")
    assert (described(out), bars(out)) == (described(source)[:1], list(TIMES))
