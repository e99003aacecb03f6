"""A broadcaster's feed, with what this ffmpeg cannot write added by hand, and ffprobe's view of a file."""

import json
import subprocess

from simulator.rig.process import program
from simulator.video import ffmpeg
from tests.support.encoding import made

HDR = "-pix_fmt", "yuv420p10le", "-color_primaries", "bt2020", "-colorspace", "bt2020nc", "-c:v", "libx265"
HDR10 = "master-display=G(13250,34500)B(7500,3000)R(34000,16000)WP(15635,16450)L(10000000,50):max-cll=1000,400"


def probed(media, *options):
    command = [program("ffprobe"), "-v", "error", "-of", "json", *map(str, options), ffmpeg.local(media)]
    return json.loads(subprocess.run(command, capture_output=True, check=True).stdout)


def hdr_feed(folder, transfer):
    light = HDR10 if transfer == "smpte2084" else "info=0"
    options = *HDR, "-color_trc", transfer, "-x265-params", f"log-level=error:{light}"
    return made(folder, "testsrc2=s=192x108:d=3", *options, name="hdr.ts", sound="sine=d=3")


def light_levels(media):
    [frame] = probed(media, "-select_streams", "v:0", "-read_intervals", "%+#1", "-show_frames")["frames"]
    return [each for each in frame.get("side_data_list", []) if "metadata" in each["side_data_type"]]


def feed(folder, *options):
    """Interlaced 10-bit 4:2:2 with captions, English stereo at 440 Hz, Spanish 5.1 at 880 Hz, and SCTE-35."""
    fields = "-vf", "interlace", "-flags", "+ildct+ilme", "-pix_fmt", "yuv422p10le", "-colorspace", "bt709"
    bare = made(folder, "testsrc2=s=192x108:r=50:d=4", *fields, "-threads", 1, "-g", 30, name="in.h264", sound=None)
    bare.write_bytes(with_captions(bare.read_bytes()))
    ffmpeg.run("-r", 25, "-i", bare, "-c", "copy", folder / "in.mp4")
    sounds = "-f", "lavfi", "-i", "sine=440:d=4", "-f", "lavfi", "-i", "sine=880:d=4"
    tracks = "-map", 0, "-map", 1, "-map", 2, "-c:v", "copy", "-c:a:1", "ac3", "-ac:a:0", 2, "-ac:a:1", 6
    tags = "-metadata:s:a:0", "language=eng", "-metadata:s:a:1", "language=spa"
    ffmpeg.run("-i", folder / "in.mp4", *sounds, *tracks, *tags, *options, out := folder / "feed.ts")
    content, middle = with_scte35(out.read_bytes()), out.stat().st_size // 376 * 188
    section = bytes.fromhex("fc301100000000000000fff000000000")
    splice = (b"\x47\x41\xf4\x10\0" + section + crc32_mpeg(section)).ljust(188, b"\xff")
    out.write_bytes(content[:middle] + splice + content[middle:])
    return out


def captions(media):
    """The text that ffmpeg's CEA-608 decoder is given, as its bytes."""
    source = f"movie={media}[out0+subcc]"
    command = [program("ffmpeg"), "-v", "error", "-f", "lavfi", "-i", source, "-map", "0:s", "-c", "copy", "-f", "data"]
    return subprocess.run([*command, "-"], capture_output=True, check=True).stdout


def with_captions(h264):
    """Put an A/53 message with one pair of CEA-608 characters before each slice."""
    message = b"\0\0\1\x06\x04\x0e\xb5\x00\x31GA94\x03\x41\xff\xfc\xc8\xe9\xff\x80"
    return h264.replace(b"\0\0\1\x65", message + b"\0\0\1\x65")


def crc32_mpeg(content):
    crc = 0xFFFFFFFF
    for byte in content:
        crc ^= byte << 24
        for _ in range(8):
            crc = (crc << 1 ^ (0x04C11DB7 if crc >> 31 else 0)) & 0xFFFFFFFF
    return crc.to_bytes(4)


def with_scte35(transport):
    """Add a SCTE-35 track on PID 500, because this ffmpeg cannot write one."""
    return with_tracks(transport, b"\x86\xe1\xf4\xf0\x00", b"\x05\x04CUEI")


def with_tracks(transport, entries, descriptors=b""):
    """Add these entries to each PMT of ffmpeg's, and these descriptors for the programme."""
    packets = [transport[at : at + 188] for at in range(0, len(transport), 188)]
    for at, packet in enumerate(packets):
        if packet[1:3] == b"\x50\x00":
            table = packet[5 : 4 + packet[7]]
            body = table[3:10] + bytes([0xF0, len(descriptors)]) + descriptors + table[12:] + entries
            section = table[:2] + bytes([len(body) + 4]) + body
            packets[at] = (packet[:5] + section + crc32_mpeg(section)).ljust(188, b"\xff")
    return b"".join(packets)
