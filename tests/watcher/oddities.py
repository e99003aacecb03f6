"""A seeded generator of odd HLS streams, with the stock ffmpeg program as the judge of what can be played.

`python -m tests.watcher.oddities FIRST_SEED COUNT` prints each case in which ffmpeg shows a frame that the watcher does
not read, and then the totals. Every address in a case is on the generator's own server, on loopback.
"""

import base64
import gzip
import re
import subprocess
import sys
import tempfile
from pathlib import Path
from random import Random

from simulator.rig.process import program
from tests.support.pirate_servers import PNG_HEADER, PirateServer
from tests.support.small_streams import KEY, SmallProgramme, Viewing, frames_of, lumas
from tracer_service.media import aes

COUNT = 3
ALL_FRAMES = set(frames_of(range(COUNT)))
NULL_PACKET = b"\x47\x1f\xff\x10" + b"\xff" * 184
ODDITIES = {}


class Case:
    """An ordinary stream, which oddities then change. They are applied in the order of this file."""

    def __init__(self, programme, random):
        self.programme, self.random, self.pick = programme, random, random.choice
        self.segments, self.names = programme.ts[:COUNT], [f"{at}.ts" for at in range(COUNT)]
        self.header, self.tags, self.sequence = ["#EXT-X-TARGETDURATION:1"], [[] for _ in range(COUNT)], 0
        self.durations, self.files, self.edits, self.master = ["1.0,"] * COUNT, {}, [], None
        self.is_ts, self.key, self.key_uri, self.iv, self.has_ranges = True, None, "key", None, False
        self.status, self.headers, self.framing, self.line_end = "HTTP/1.1 200 OK", [], "length", "\r\n"
        self.cookie, self.redirects = False, 0

    def each_packet(self, change):
        if self.is_ts:
            cut = [[each[at : at + 188] for at in range(0, len(each), 188)] for each in self.segments]
            self.segments = [b"".join(map(change, packets)) for packets in cut]

    def serve(self, server):
        """Return the address."""
        lines, files, offset = ["#EXTM3U", f"#EXT-X-MEDIA-SEQUENCE:{self.sequence}", *self.header], self.files, 0
        for at, (name, content) in enumerate(zip(self.names, self.segments, strict=True)):
            lines += [*self.tags[at], f"#EXTINF:{self.durations[at]}"]
            if self.has_ranges:
                lines += [
                    f"#EXT-X-BYTERANGE:{len(content)}" + self.pick([f"@{offset}", ""] if at else ["@0"]),
                    "all.ts",
                ]
                files["all.ts"], offset = files.get("all.ts", b"") + content, offset + len(content)
            else:
                lines.append(name)
                files[name.partition("?")[0]] = content
        text = "\n".join([*lines, "#EXT-X-ENDLIST", ""])
        for edit in self.edits:
            text = edit(text)
        files |= {"media.m3u8": text.encode(), "tv.m3u8": (self.master or text).encode()}
        server.replies = {f"/{name}": self._reply(name, content) for name, content in files.items()}
        for at in range(self.redirects):
            to = f"/hop{at - 1}.m3u8" if at else "/tv.m3u8"
            server.replies[f"/hop{at}.m3u8"] = lambda asked, to=to: asked.send(b"", 302, Location=to)
        return f"{server.url}/hop{self.redirects - 1}.m3u8" if self.redirects else f"{server.url}/tv.m3u8"

    def _reply(self, name, whole):
        def send(asked):
            status, headers, body = self.status, [*self.headers, "Connection: close"], whole
            if self.cookie and name == "tv.m3u8":
                headers.append("Set-Cookie: session=1; Path=/")
            elif self.cookie and "session=1" not in asked.headers.get("Cookie", ""):
                return asked.send(b"", 403)
            if name == "all.ts" and (span := re.match(r"bytes=(\d+)-(\d+)", asked.headers.get("Range", ""))):
                status, body = status.replace("200", "206"), whole[int(span[1]) : int(span[2]) + 1]
                headers.append(f"Content-Range: bytes {span[1]}-{span[2]}/{len(whole)}")
            if self.framing == "gzip":
                body, headers = gzip.compress(body), [*headers, "Content-Encoding: gzip"]
            elif self.framing == "chunked":
                body = b"%x\r\n%s\r\n0\r\n\r\n" % (len(body), body)
                headers += ["Transfer-Encoding: chunked"] * 2
            elif self.framing != "none":
                lengths = {"length": [len(body)], "too long": [len(body) + 999], "words": ["unknown"]}
                headers += [f"Content-Length: {each}" for each in lengths.get(self.framing, [len(body), len(body) + 1])]
            asked.wfile.write(self.line_end.join([status, *headers, "", ""]).encode("latin-1") + body)

        return send


def oddity(change):
    ODDITIES[change.__name__] = change
    return change


def _pid(packet):
    return int.from_bytes(packet[1:3]) & 0x1FFF


@oddity
def fragments_of_mp4(case):
    case.segments, case.is_ts, case.files["init.mp4"] = case.programme.fragments[:COUNT], False, case.programme.init
    case.names = [f"{at}.m4s" for at in range(COUNT)]
    case.header.append(case.pick(['#EXT-X-MAP:URI="init.mp4"', "#EXT-X-MAP:URI=init.mp4"]))


@oddity
def tables_only_at_the_start(case):
    first = case.segments[0]
    case.each_packet(lambda packet: packet if _pid(packet) in (0x100, 0x101) else b"")
    case.segments = [first, *case.segments[1:]]


@oddity
def stuck_continuity_counters(case):
    case.each_packet(lambda packet: packet[:3] + bytes([packet[3] & 0xF0]) + packet[4:])


@oddity
def null_packets(case):
    case.each_packet(lambda packet: NULL_PACKET * case.pick([0, 0, 1, 9]) + packet)


@oddity
def longer_packets(case):
    before, after = case.pick([(4, 0), (0, 16)])
    case.each_packet(lambda packet: bytes(before) + packet + bytes(after))


@oddity
def cut_in_the_middle_of_a_frame(case):
    if case.is_ts and not any(len(each) % 188 for each in case.segments):
        first, second, third = case.segments
        at = 188 * case.random.randrange(5, len(second) // 188 - 5) + case.pick([0, 77])
        case.segments = [first + second[:at], second[at:], third]


@oddity
def bytes_after_each_segment(case):
    if case.is_ts:
        case.segments = [each + case.pick([b"\n", bytes(500), b"<!-- cached -->"]) for each in case.segments]


@oddity
def a_disguise(case):
    start = case.pick([PNG_HEADER, b"GIF89a\1\0\1\0", b"\xff\xd8\xff\xe0\0\x10JFIF\0", b"RIFF\0\0\1\0WEBPVP8 ", b""])
    disguise = start + case.random.randbytes(case.pick([100, 5000, 18_000, 300_000]))
    case.segments = [disguise + each for each in case.segments]


@oddity
def a_large_sequence_number(case):
    case.sequence = case.pick([2**31 - 2, 2**32 + 5, 1_777_000_000_000])


def _encrypt(case, uri="key", served=KEY):
    if not case.key:
        case.key, iv = KEY, case.pick([None, case.random.randbytes(16)])
        ivs = [iv or (case.sequence + at).to_bytes(16) for at in range(COUNT)]
        case.segments = [aes.encrypted(each, KEY, iv) for each, iv in zip(case.segments, ivs, strict=True)]
        written = f",IV={case.pick(['0x', '0X'])}{iv.hex().upper()}" if iv else ""
        case.tags[0].append(f'#EXT-X-KEY:METHOD=AES-128,URI="{uri}"{written}')
        case.files["key"] = served


@oddity
def a_key_in_its_address(case):
    _encrypt(
        case, f"data:{case.pick(['text/plain', 'application/octet-stream'])};base64,{base64.b64encode(KEY).decode()}"
    )


@oddity
def a_key_with_more_bytes(case):
    _encrypt(case, served=KEY + case.pick([b"\n", b"\r\n", bytes(16)]))


@oddity
def a_key_as_text(case):
    _encrypt(case, served=case.pick([KEY.hex().encode(), base64.b64encode(KEY)]))


@oddity
def a_key_that_is_not_used(case):
    case.header.append(
        case.pick(["#EXT-X-KEY:METHOD=NONE", '#EXT-X-KEY:METHOD=NONE,URI=""', "#EXT-X-KEY:METHOD=ROT13"])
    )


@oddity
def byte_ranges(case):
    case.has_ranges = True


@oddity
def odd_durations(case):
    case.durations = [
        case.pick(["1", '1.0 tvg-id="a",b', "-1,", "0,", ",", "1,0,", "nan,", "1e9,"]) for _ in range(COUNT)
    ]


@oddity
def an_odd_target_duration(case):
    case.header[0] = case.pick(["#EXT-X-TARGETDURATION:" + each for each in ("2.0", " 1", "0", "1s", "99999")])


@oddity
def odd_tags(case):
    tags = "PROGRAM-DATE-TIME:2026-05-01T19:00:00R VERSION:x DISCONTINUITY BYTERATE START: PART:URI= BITRATE:high"
    tags += ' DATERANGE:ID=" CUE-OUT:DURATION=x SKIP:x PLAYLIST-TYPE:LIVE DISCONTINUITY-SEQUENCE:-1 SERVER-CONTROL:='
    for each in case.tags:
        each += [f"#EXT-X-{tag}" for tag in case.random.sample(tags.split(), 3)]


@oddity
def segments_that_claim_to_be_gaps(case):
    case.pick(case.tags).append("#EXT-X-GAP")


@oddity
def stray_lines(case):
    case.pick(case.tags).append(case.pick(["", "# a comment", "Notice: undefined index", "<br />"]))


@oddity
def odd_names(case):
    form = case.pick(["a b{}", "fútbol{}", "{}?a=b|c&d=[1]", "{}?"])
    case.names = [form.format(each) for each in case.names]


@oddity
def variables(case):
    case.header.insert(1, '#EXT-X-DEFINE:NAME="here",VALUE="./"')
    case.edits.append(lambda text: re.sub(r"(?m)^(?=.*\.(ts|m4s))(?!#)", "{$here}", text))


@oddity
def odd_line_ends(case):
    end = case.pick(["\r\n", "\r", " \n", "\n\n", "\t\r\n"])
    case.edits.append(lambda text: text.replace("\n", end))


@oddity
def text_before_the_playlist(case):
    start = case.pick(["\ufeff", "\n\n", "<b>Warning</b>: headers already sent\n"])
    case.edits.append(lambda text: start + text)


def _master(case, *variants):
    lines = (f"#EXT-X-STREAM-INF:{attributes}\n{uri}\n" for attributes, uri in variants)
    case.master = (case.master or "#EXTM3U\n") + "".join(lines)


@oddity
def an_odd_master_playlist(case):
    _master(case, (case.pick(["", "BANDWIDTH=1.5e6", "BANDWIDTH=9,RESOLUTION=HD", 'CODECS="mp4a.40.2"']), "media.m3u8"))


@oddity
def a_dead_variant(case):
    case.files["page.m3u8"], case.files["empty.m3u8"] = b"<html>Not found</html>", b"#EXTM3U\n#EXT-X-ENDLIST\n"
    case.files["hollow.m3u8"] = (
        b"#EXTM3U\n#EXT-X-TARGETDURATION:1\n" + b"#EXTINF:1,\ngone.ts\n" * 3 + b"#EXT-X-ENDLIST\n"
    )
    dead = case.pick(["gone.m3u8", "page.m3u8", "empty.m3u8", "hollow.m3u8"])
    _master(case, ("BANDWIDTH=9000000", dead), ("BANDWIDTH=1000", "media.m3u8"))


@oddity
def a_master_playlist_in_another(case):
    case.files["inner.m3u8"] = b"#EXTM3U\n#EXT-X-STREAM-INF:BANDWIDTH=1\nmedia.m3u8\n"
    _master(case, ("BANDWIDTH=5000", "inner.m3u8"))


@oddity
def malformed_headers(case):
    case.headers.append(case.pick(["X Powered By: x", "no colon", ": x", "Server : x", "X-É: é", "X-A: a\x0bb"]))


@oddity
def an_odd_status_line(case):
    case.status = case.pick(["HTTP/1.1 200", "HTTP/2 200 OK", "ICY 200 OK", "http/1.0 200 ok", "HTTP/1.1  200  OK"])


@oddity
def bare_line_feeds_in_the_head(case):
    case.line_end = "\n"


@oddity
def odd_framing(case):
    case.framing = case.pick(["gzip", "chunked", "none", "too long", "words", "two lengths"])


@oddity
def a_cookie(case):
    case.cookie = True


@oddity
def many_redirects(case):
    case.redirects = 7


def served(programme, server, names, seed):
    case = Case(programme, Random(seed))
    for name in (each for each in ODDITIES if each in names):
        ODDITIES[name](case)
    return case.serve(server)


def names_for(seed):
    random = Random(f"names {seed}")
    return random.sample(list(ODDITIES), random.randint(1, 5))


def played_by_ffmpeg(programme, address):
    command = [program("ffmpeg"), "-nostdin", "-v", "quiet", "-protocol_whitelist", "http,tcp,crypto,data", "-f", "hls"]
    command += ["-allowed_extensions", "ALL", "-i", address, "-an", "-vsync", "passthrough", "-f", "rawvideo", "-"]
    raw = subprocess.run(command, capture_output=True, timeout=60, env={}).stdout
    return set(programme.numbers(lumas(raw))) - {None}


def read_by_the_watcher(programme, address):
    return set(programme.numbers(Viewing().watch(address).pictures)) - {None}


def main(first, count):
    played = both = read = 0
    with tempfile.TemporaryDirectory() as folder, PirateServer(Path(folder) / "nothing") as server:
        programme = SmallProgramme(Path(folder))
        for seed in range(first, first + count):
            address = served(programme, server, names_for(seed), seed)
            theirs, ours = played_by_ffmpeg(programme, address), read_by_the_watcher(programme, address)
            played, both, read = (
                played + (theirs == ALL_FRAMES),
                both + (theirs == ours == ALL_FRAMES),
                read + (ours == ALL_FRAMES),
            )
            if theirs - ours or ours != ALL_FRAMES:
                print(
                    f"{seed}: ffmpeg shows {len(theirs)}, the watcher reads {len(ours)}: {names_for(seed)}", flush=True
                )
    print(f"Of {count} cases, ffmpeg played {played} in full. The watcher read {both} of those, and {read} in all.")


if __name__ == "__main__":
    main(int(sys.argv[1]), int(sys.argv[2]))
