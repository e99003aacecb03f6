"""Feeds damaged streams to the watcher's decoder, which must read or refuse each one and raise nothing.

`python -m tests.watcher.fuzzing FOLDER KIND FIRST_SEED COUNT` prints the seeds that break that rule. It runs under
the decoder's own limit on memory. Manifests are read from disk and name no host, so no damage can lead to a server.
"""

import gzip
import re
import signal
import sys
import traceback
from contextlib import suppress
from pathlib import Path
from random import Random

from simulator.video import ffmpeg
from tests.support.pirate_servers import PNG_HEADER, PirateServer, decoder_messages
from tracer_service.importing import source_lists
from tracer_service.system.pirate_addresses import PirateAddress
from tracer_service.watcher import decoder
from tracer_service.watcher.messages import End, Picture

CASE_SECONDS = 10
SAMPLES = {
    "hls": ["plain.m3u8", "ranges.m3u8", "keyed.m3u8", "fragments.m3u8", "master.m3u8"],
    "dash": ["timeline.mpd", "numbered.mpd"],
    "segments": ["plain0.ts", "keyed0.ts", "fragments0.m4s", "init.mp4", "key"],
    "files": ["tv.ts", "tv.mp4", "tv.flv", "tv.mkv", "tv.avi"],
    "replies": ["tv.ts", "tv.mp4", "tv.flv", "tv.mkv"],
    "lists": ["channels.m3u"],
}
_NUMBERS = [b"0", b"-1", b"-7", b"", b"nan", b"inf", b"1e308", b"0.5", b"9" * 19, b"9" * 400, b"9" * 5000, "²".encode()]
_NUMBERS += [b"999990", b"2147483648"]
_SIGNS = [*b'[ ] " , : @ % %00 %0 $ # ? = / ../ \n \0 \xff < > & |'.split(b" "), b"$Number%099d$", b"/" + b"n" * 300]
_WORDS = [b"\0\0\0\0", b"\xff\xff\xff\xff", b"\x7f\xff\xff\xff", b"\x80\0\0\0", b"\0\0\0\1"]


def make_samples(folder):
    (folder / "key").write_bytes(bytes(range(16)))
    (folder / "keys").write_text(f"key\n{folder}/key\n")
    ffmpeg.run("-f", "lavfi", "-i", "testsrc2=size=96x64:rate=5:duration=3", "-g", 5, folder / "tv.mp4")
    hls, dash = ["-hls_time", 1, "-hls_list_size", 0], ["-seg_duration", 1]
    for name, options in {
        **{name: [] for name in ("tv.ts", "tv.flv", "tv.mkv", "tv.avi")},
        "plain.m3u8": [*hls, "-hls_flags", "program_date_time", "-hls_start_number_source", "generic"],
        "ranges.m3u8": [*hls, "-hls_flags", "single_file"],
        "keyed.m3u8": [*hls, "-hls_key_info_file", folder / "keys"],
        "fragments.m3u8": [*hls, "-hls_segment_type", "fmp4", "-master_pl_name", "master.m3u8", "-b:v", "100k"],
        "timeline.mpd": dash,
        "numbered.mpd": [*dash, "-use_timeline", 0],
    }.items():
        ffmpeg.run("-i", folder / "tv.mp4", "-c", "copy", *options, folder / name)
    for name in SAMPLES["dash"]:
        (folder / name).write_text(re.sub(r'\s(xmlns:\w+|xsi:\w+)="[^"]*"', "", (folder / name).read_text()))
    (folder / "channels.m3u").write_text(
        '#EXTM3U\n#EXTINF:-1 a="b",Sport\n#EXTVLCOPT:http-referrer=x\nhttp://bob:pw@a.example:80/1.ts?k=1|Cookie=a%20b\n'
        "srt://[::1]:9000?streamid=#!::r=1&latency=200\n"
    )


def damaged(content, random):
    content = bytearray(content)
    is_text = content.startswith((b"#", b"<"))
    for _ in range(random.choice([1, 1, 2, 4] if is_text else [1, 3, 10, 40])):
        at, way = random.randrange(len(content) + 1), random.random()
        if way < 0.15:
            del content[at : at + random.choice([1, 10, 1000])]
        elif way < 0.25:
            content[at:at] = content[at : at + random.choice([10, 200])] * random.choice([1, 50])
        elif not is_text:
            at = random.choice([at, at % 600, max(len(content) - at % 1000, 0)])
            content[at : at + 4] = random.choice([*_WORDS, random.randbytes(4)])
        elif way < 0.65 and (numbers := [each.span() for each in re.finditer(rb"\d+", content)]):
            content[slice(*random.choice(numbers))] = random.choice(_NUMBERS)
        else:
            content[at:at] = random.choice(_SIGNS)
    return bytes(content)


def run_case(folder, kind, seed, server):
    random = Random(seed)
    file = folder / random.choice(SAMPLES[kind])
    whole = file.read_bytes()
    content, address = damaged(whole, random), file.as_uri()
    if kind == "lists":
        entries = []
        with suppress(ValueError):
            entries = source_lists.parse(content.decode(errors="replace"))
        for each in (each.address for each in entries if isinstance(each.address, PirateAddress)):
            assert each.canonical and each.without_secrets
        return
    if kind == "segments":
        playlist = {"pla": "plain", "key": "keyed"}.get(file.name[:3], "fragments")
        address = (folder / f"{playlist}.m3u8").as_uri()
    if kind == "replies":
        address, body = f"{server.url}/tv", random.choice([b"", PNG_HEADER]) + content
        packed = gzip.compress(body)
        server.replies["/tv"] = random.choice(
            [
                body,
                lambda asked: (asked.begin(), asked.wfile.write(body)),
                lambda asked: (asked.begin(Content_Length=random.choice(_NUMBERS).decode()), asked.wfile.write(body)),
                lambda asked: asked.send(random.choice([packed, damaged(packed, random)]), Content_Encoding="gzip"),
                lambda asked: asked.send(body, random.choice([206, 204, 304, 302, 999]), Content_Encoding="deflate"),
            ]
        )
    file.write_bytes(content)
    try:
        messages = decoder_messages(address)
    finally:
        file.write_bytes(whole)
    assert isinstance(messages[-1], End)
    assert all(each.planes.y.size < 240_000 for each in messages if isinstance(each, Picture))


class TooSlow(BaseException):
    pass


def _give_up(*_):
    raise TooSlow


def main(folder, kind, first, count):
    decoder._limit_this_process()
    signal.signal(signal.SIGALRM, _give_up)
    with PirateServer(folder) as server:
        for seed in range(first, first + count):
            signal.alarm(CASE_SECONDS)
            try:
                run_case(folder, kind, seed, server)
            except (Exception, TooSlow) as error:
                place = traceback.extract_tb(error.__traceback__)[-1]
                print(f"{kind} {seed}: {Path(place.filename).name}:{place.lineno} {error!r:.100}", flush=True)


if __name__ == "__main__":
    main(Path(sys.argv[1]).absolute(), sys.argv[2], int(sys.argv[3]), int(sys.argv[4]))
