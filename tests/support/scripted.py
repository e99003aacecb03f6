"""A packager that does what a test says, an origin on a clock that the test moves, and a check of RFC 8216."""

import logging
import math
import re
from dataclasses import dataclass

import cbor2
import m3u8
from cryptography.hazmat.primitives.ciphers import Cipher, algorithms, modes
from cryptography.hazmat.primitives.padding import PKCS7

from tracer_service.origin.folders import Folder
from tracer_service.origin.follower import Follower
from tracer_service.origin.output import OutputFolder
from tracer_service.system.log import as_text

PATIENCE, FRAMES = 3.0, 5


def segment(moment, variant, picture=True):
    """One second of MPEG-TS, with two packets a frame. No decoder could play it."""
    packets = []
    for frame in range(FRAMES):
        ticks = (moment * FRAMES + frame) * 90_000 // FRAMES
        stamp = 0x21 << 32 | (ticks >> 30) << 33 | (ticks >> 15 & 0x7FFF) << 17 | 1 << 16 | (ticks & 0x7FFF) << 1 | 1
        header = b"\0\0\x01" + (b"\xe0" if picture else b"\xc0") + b"\0\0\x80\x80\x05" + stamp.to_bytes(5)
        packets.append((b"\x47\x41\x00\x10" + header + f"<{moment}{variant}>".encode()).ljust(188, b"."))
        packets.append(b"\x47\x01\x00\x30\x01\x00".ljust(188, b"."))
    return b"".join(packets)


def encrypted(content, key):
    padder = PKCS7(128).padder()
    cipher = Cipher(algorithms.AES(key), modes.CBC(bytes(16)))
    return cipher.encryptor().update(padder.update(content) + padder.finalize())


def playlist(first, segments, header="", ended=False):
    """`segments` are names, which last a second, or whole entries."""
    entries = [each if "#EXTINF" in each else f"#EXTINF:1.0,\n{each}" for each in segments]
    lines = ["#EXTM3U", "#EXT-X-TARGETDURATION:1", f"#EXT-X-MEDIA-SEQUENCE:{first}", *header.split(), *entries]
    return "\n".join([*lines, *["#EXT-X-ENDLIST"] * ended, ""])


class Packager:
    def __init__(self, folder):
        self.folder = folder

    def write(self, name, content, variants="ab"):
        """`content` may be a function of the variant."""
        for variant in variants:
            (file := self.folder / variant / name).parent.mkdir(parents=True, exist_ok=True)
            made = content(variant) if callable(content) else content
            made = made.encode() if isinstance(made, str) else made
            if not file.exists() or file.read_bytes() != made:
                file.write_bytes(made)

    def add(self, ordinal, variants="ab", moment=None, track="live", **options):
        moment = ordinal if moment is None else moment
        self.write(f"{track}{ordinal}.ts", lambda variant: segment(moment, variant, **options), variants)

    def list(self, count, variants="ab", window=4, track="live", start=0, edit=str, **options):
        listed = range(max(count - window, start), count)
        text = playlist(listed[0], [f"{track}{at}.ts" for at in listed], **options)
        self.write(f"{track}.m3u8", edit(text), variants)

    def reach(self, count, variants="ab", life=0, window=4, track="live", start=0, picture=True, **options):
        """Write and list the window that ends here. Each life of the packager shows other moments."""
        for at in range(max(count - window, start), count):
            self.add(at, variants, 1000 * life + at, track, picture=picture)
        self.list(count, variants, window, track, start, **options)


class _Listener(logging.Handler):
    def __init__(self, said):
        super().__init__()
        self.said = said

    def emit(self, record):
        self.said.append(as_text({"level": record.levelname.lower(), "message": record.getMessage()}))


class Origin:
    """Every playlist that it writes is checked against the one before."""

    def __init__(self, packager, out, **options):
        self.packager, self.out, self.now, self.said, self.heads = packager, out, 0.0, [], []
        self.validators, self.contents = {}, {}
        self.start(**options)

    def start(self, created="now", seconds=1, patience=PATIENCE, variants="ab", **options):
        sources = [Folder(self.packager.folder / each) for each in variants]
        output, event = OutputFolder(self.out), (created, seconds)
        self.follower = Follower(sources, output, event, patience, **options)

    def look(self, after=1.0):
        self.now += after
        logger, listener = logging.getLogger("tracer_service.origin"), _Listener(self.said)
        logger.setLevel(logging.INFO)
        logger.addHandler(listener)
        try:
            self.follower.look(self.now)
        finally:
            logger.removeHandler(listener)
        if self.follower.head and [self.follower.head] != self.heads[-1:]:
            self.heads.append(self.follower.head)
        for file in self.out.glob("*.m3u8"):
            if "#EXTINF" in (text := file.read_text()):
                for name in self.validators.setdefault(file.name, Validator()).check(text):
                    content = (self.out / "a" / name).read_bytes()
                    assert self.contents.setdefault(name, content) == content, f"{name} has changed"

    def wait(self, seconds=PATIENCE):
        for _ in range(math.ceil(2 * seconds)):
            self.look(0.5)

    @property
    def warnings(self):
        return [line.removeprefix("warning: ") for line in self.said if line.startswith("warning: ")]

    def text(self, name="live.m3u8"):
        return (self.out / name).read_text()

    def listed(self, name="live.m3u8"):
        """Each segment's number and moment, with "unmarked" or "gap" where it is not marked."""
        parsed, found = m3u8.loads(self.text(name)), []
        for number, each in enumerate(parsed.segments, parsed.media_sequence):
            if each.gap_tag:
                found.append((number, "gap"))
                continue
            content = (self.out / "a" / each.uri).read_bytes()
            assert len(content) == len(segment(0, "a")), f"{each.uri} is cut short"
            moment = int(re.search(rb"<(\d+)[ab]>", content)[1])
            pace = cbor2.loads((self.out / "WMPaceInfo" / each.uri).read_bytes()).get(-70_000)
            if pace is not None:
                assert (pace, (self.out / "b" / each.uri).read_bytes()) == (number, segment(moment, "b"))
            found.append((number, moment) if pace is not None else (number, moment, "unmarked"))
        return found


def marked(numbers, first_moment=None):
    numbers = list(numbers)
    return [(number, number if first_moment is None else first_moment + at) for at, number in enumerate(numbers)]


@dataclass
class Validator:
    """RFC 8216's rules for a live media playlist, from one reload to the next: sections 4.3.3 and 6.2."""

    before: m3u8.M3U8 | None = None

    def check(self, text):
        """Returns the names of the segments that must be there."""
        now, before = m3u8.loads(text), self.before
        segments = _segments(now)
        assert text.startswith("#EXTM3U\n") and now.media_sequence >= 0 and now.discontinuity_sequence >= 0
        assert all(math.floor(each.duration + 0.5) <= now.target_duration for each in now.segments if each.uri)
        assert all(part.duration <= now.part_inf.part_target for each in now.segments for part in each.parts)
        assert "#EXT-X-DATERANGE" not in text or "#EXT-X-PROGRAM-DATE-TIME" in text
        assert len({each[0] for each in segments.values()}) == len(segments), "a name is listed twice"
        if before:
            earlier = _segments(before)
            assert _fixed(now) == _fixed(before)
            assert now.media_sequence >= before.media_sequence
            assert now.discontinuity_sequence >= before.discontinuity_sequence
            assert max(segments, default=-1) >= max(earlier, default=-1), "the newest segments were removed"
            assert all(segments[number] == earlier[number] for number in segments.keys() & earlier.keys())
            if now.media_sequence > before.media_sequence:
                assert now.playlist_type is None
                assert sum(each.duration or 0 for each in now.segments) >= 3 * now.target_duration - 0.001
        self.before = now
        return [each.uri for each in now.segments if each.uri and not each.gap_tag]


def _fixed(parsed):
    return parsed.target_duration, parsed.playlist_type, parsed.version, parsed.part_inf and parsed.part_inf.part_target


def _segments(parsed):
    found, timeline = {}, parsed.discontinuity_sequence
    for number, each in enumerate(parsed.segments, parsed.media_sequence):
        timeline += each.discontinuity
        if each.uri:
            found[number] = each.uri, each.duration, timeline, each.gap_tag, each.key and each.key.uri
    return found
