"""Reading HLS playlists.

Players skip what they cannot read, so an odd value costs only that value here too. The m3u8 library is not used,
because it refuses the whole playlist. Any server may have written the text, so its cost in time and memory is bounded.
"""

import re
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from datetime import datetime, timedelta
from statistics import median

from tracer_service.media.manifests import values
from tracer_service.media.manifests.hls_tags import Tag
from tracer_service.media.manifests.listing import Address, Header, Key, Listing, ManifestError, Piece

FIRST_SEGMENT = "#TRACER-FIRST-SEGMENT:"
# Seven hours of half-second segments.
_MOST_SEGMENTS = 50_000
_LINES_A_SEGMENT = 8
_MOST_STREAMS = 1000
# A segment can have one key for each DRM system. This limit is above the number of systems in use.
_MOST_KEYS = 12
_LONGEST_SEGMENT_SECONDS = 86_400
# How many characters variables may add to a playlist.
_MOST_GROWTH = 8 << 20
_PLAYLIST_TAGS = re.compile(
    r"\n(#(?:TRACER-FIRST-SEGMENT|EXT-X-(?:VERSION|TARGETDURATION|MEDIA-SEQUENCE|DISCONTINUITY-SEQUENCE|PLAYLIST-TYPE"
    r"|ENDLIST|INDEPENDENT-SEGMENTS|ALLOW-CACHE|START|PART-INF|I-FRAMES-ONLY|DATERANGE|DEFINE))[^\n]*)"
)
_PASSED_ON_IN_HEADER = ("EXT-X-PLAYLIST-TYPE", "EXT-X-START", "EXT-X-INDEPENDENT-SEGMENTS", "EXT-X-ALLOW-CACHE")
# Any other tag is passed on with its segment. Players know a tag by its start, so these match longer names too.
_NOT_PASSED_ON = re.compile(
    r"EXT(M3U|INF|-X-(VERSION|TARGETDURATION|MEDIA|DISCONTINUITY|PLAYLIST-TYPE|ENDLIST|INDEPENDENT-SEGMENTS|ALLOW-CACHE"
    r"|START|BYTERANGE|BITRATE|MAP|KEY|PROGRAM-DATE-TIME|PART|SERVER-CONTROL|PRELOAD-HINT|RENDITION-REPORT|DATERANGE"
    r"|DEFINE|SKIP|STREAM-INF|I-FRAME|SESSION))"
)
# As in FFmpeg, a segment is the first address after an EXTINF. The match ends at the address's first character.
_SEGMENT = re.compile(r"\n#EXTINF[^\n]*+\n(?:#(?!EXTINF)[^\n]*+\n|\n)*+[^#\n]")
_DISCONTINUITY = re.compile(r"\n#EXT-X-DISCONTINUITY(?![A-Z0-9-])")
_RANGE_WITHOUT_START = re.compile(r"\n#EXT-X-BYTERANGE[^@\n]*+\n")
_VARIABLE = re.compile(r"\{\$([\w-]++)\}")
_VIDEO_CODEC = re.compile("avc|hvc|hev|av01|vp0|dvh|dva")


@dataclass(frozen=True)
class Master:
    # The tags in order, each with the URI of its media playlist if it has one.
    tags: list[tuple[Tag, str]]
    # The URIs of the media playlists.
    uris: list[str]
    video_uris: list[str]
    bandwidths: dict[str, int]


def read(text: str, last: int | None = None) -> Master | Listing | None:
    """Parse a playlist.

    Only the `last` newest segments are parsed, or by default the newest 50,000. Return None for an I-frame playlist,
    which would show one variant to every viewer.
    """
    text = _with_plain_line_breaks(text)
    if not text.startswith("#EXTM3U"):
        raise ManifestError("it does not start with #EXTM3U")
    text = _with_variables_replaced(text)
    if "\n#EXT-X-STREAM-INF" in text and not _SEGMENT.search(text):
        return _master(text)
    everywhere = _tags(_PLAYLIST_TAGS, text)
    # If a tag is repeated, the first one counts.
    by_name = {tag.name: tag for tag in reversed(everywhere)}
    if "EXT-X-I-FRAMES-ONLY" in by_name:
        return None

    def integer(name: str, **limits: int) -> int | None:
        return values.integer(by_name[name].value, **limits) if name in by_name else None

    passed_on = [tag for tag in everywhere if tag.name in _PASSED_ON_IN_HEADER and tag is by_name[tag.name]]
    # A variable that the player supplies is the only kind that is still in the text.
    passed_on += [tag for tag in everywhere if tag.name == "EXT-X-DEFINE" and not tag.get("NAME")]
    part_target = by_name["EXT-X-PART-INF"].get("PART-TARGET") if "EXT-X-PART-INF" in by_name else None
    header = Header(
        integer("EXT-X-VERSION", most=99) or 0,
        integer("EXT-X-TARGETDURATION", most=_LONGEST_SEGMENT_SECONDS) or 0,
        _seconds(part_target) or 0.0,
        tuple(dict.fromkeys(filter(None, (tag.line() for tag in passed_on)))),
    )
    end, skipped, discontinuities = _newest_segments(text, _MOST_SEGMENTS if last is None else last)
    most = max(last or 0, _MOST_SEGMENTS)
    if end.count("\n") > _LINES_A_SEGMENT * most or end.count("\n#EXT-X-PART") > most:
        raise ManifestError("it has too many lines")
    segments = _segments(end)
    if len(segments) > most + 1:
        raise ManifestError(f"it has more than {most:,} segments")
    known = [each.seconds for each in segments if each.seconds is not None]
    pieces = _pieces(
        segments,
        (integer("EXT-X-MEDIA-SEQUENCE") or 0) + skipped,
        (integer("EXT-X-DISCONTINUITY-SEQUENCE") or 0) + discontinuities,
        median(known) if known else header.target,
    )
    first = integer(FIRST_SEGMENT.strip("#:"))
    return Listing(
        "HLS",
        "",
        tuple(pieces),
        any(name.startswith("EXT-X-ENDLIST") for name in by_name),
        first_segment=None if first is None else first + skipped,
        skipped=skipped,
        header=header,
        dateranges=_dateranges(everywhere),
    )


def _with_plain_line_breaks(text: str) -> str:
    text = text.removeprefix("\ufeff").lstrip()
    if "\r" in text:
        text = text.replace("\r\n", "\n").replace("\r", "\n")
    return re.sub(r"\n[ \t]+", "\n", text) + "\n"


def _tags(pattern: re.Pattern[str], text: str) -> list[Tag]:
    tags = []
    for found in pattern.finditer(text):
        tags.append(Tag.read(found[1]))
        if len(tags) > _MOST_SEGMENTS:
            raise ManifestError("it has too many tags")
    return tags


def _with_variables_replaced(text: str) -> str:
    if "{$" not in text:
        return text
    defined = {tag.get("NAME"): tag.get("VALUE") for tag in _tags(re.compile(r"\n(#EXT-X-DEFINE[^\n]*)"), text)}
    if (
        text.count("{$") > _MOST_SEGMENTS * _LINES_A_SEGMENT
        or sum(len(defined.get(found[1], "")) for found in _VARIABLE.finditer(text)) > _MOST_GROWTH
    ):
        raise ManifestError("its variables make it too long")
    return _VARIABLE.sub(lambda found: defined.get(found[1], found[0]), text)


def _dateranges(tags: list[Tag]) -> tuple[str, ...]:
    ranges = [tag for tag in tags if tag.name == "EXT-X-DATERANGE"]
    # A tag with no start of its own adds to another tag of the same id.
    started = {tag.get("ID") for tag in ranges if tag.get("START-DATE")}
    return tuple(filter(None, (tag.line() for tag in ranges if tag.get("ID") in started)))


def _master(text: str) -> Master:
    if text.count("\n") > _LINES_A_SEGMENT * _MOST_STREAMS:
        raise ManifestError("it has too many lines")
    tags, stream = list[tuple[Tag, str]](), None
    for line in text.split("\n"):
        if line.startswith("#EXT"):
            if (tag := Tag.read(line)).name == "EXT-X-STREAM-INF":
                stream = tag
            else:
                tags.append((tag, tag.get("URI") if tag.name == "EXT-X-MEDIA" else ""))
        elif stream and line and not line.startswith("#"):
            tags.append((stream, line.rstrip()))
            stream = None
    streams = {uri: tag for tag, uri in tags if tag.name == "EXT-X-STREAM-INF"}
    media = [uri for tag, uri in tags if uri and tag.name == "EXT-X-MEDIA"]
    video = [uri for uri, tag in streams.items() if not tag.get("CODECS") or _VIDEO_CODEC.search(tag.get("CODECS"))]
    bandwidths = {uri: int(tag.get("BANDWIDTH") or tag.get("AVERAGE-BANDWIDTH") or 0) for uri, tag in streams.items()}
    return Master(tags, [*streams, *media], video, bandwidths)


def _newest_segments(text: str, last: int) -> tuple[str, int, int]:
    """Cut a playlist down to its `last` segments. Also return how many segments and discontinuities were cut.

    This saves time, because searching a long playlist is much faster than parsing it.
    """
    ends = [found.end() for found in _SEGMENT.finditer(text)]
    if (skipped := len(ends) - last) <= 0:
        return text, 0, 0
    cut = text.index("\n", ends[skipped - 1])
    # A byte range with no start depends on all the ranges before it.
    if _RANGE_WITHOUT_START.search(text, cut):
        return text, 0, 0
    older = text[:cut]
    init = max(older.rfind("\n#EXT-X-MAP:"), 0)
    in_force = _last_lines(older[:init], "#EXT-X-KEY:", _MOST_KEYS) + _last_lines(older[init:], "#EXT-X-MAP:", 1)
    in_force += _last_lines(older[init:], "#EXT-X-KEY:", _MOST_KEYS)
    return "\n".join([*in_force, text[cut:]]), skipped, len(_DISCONTINUITY.findall(older))


def _last_lines(text: str, tag: str, count: int) -> list[str]:
    return [tag + rest.partition("\n")[0] for rest in text.rsplit(f"\n{tag}", count)[1:]]


@dataclass(slots=True)
class _Segment:
    """What a playlist says of one segment. The newest may have only parts, and so no `uri`."""

    # These three stay in force for later segments. The keys have no IV yet if their tags give none.
    keys: tuple[Key, ...] = ()
    init: Address | None = None
    init_keys: tuple[Key, ...] = ()
    uri: str = ""
    is_announced: bool = False
    seconds: float | None = None
    byte_range: str = ""
    discontinuities: int = 0
    clock: datetime | None = None
    parts: list[Tag] = field(default_factory=list)
    tags: list[str] = field(default_factory=list)


def _segments(text: str) -> list[_Segment]:
    segments, keys = [_Segment()], dict[str, Key]()
    for line in text.split("\n"):
        segment = segments[-1]
        if line.startswith("#EXTINF"):
            segment.is_announced, segment.seconds = True, _seconds(line.removeprefix("#EXTINF").lstrip(" :"))
        elif line.startswith("#EXT"):
            _apply(Tag.read(line), segment, keys)
        elif line and segment.is_announced and not line.startswith("#"):
            segment.uri = line.rstrip(" \t")
            segments.append(_Segment(segment.keys, segment.init, segment.init_keys))
    return segments


def _apply(tag: Tag, segment: _Segment, keys: dict[str, Key]) -> None:
    """Record a tag in its segment. `keys` has the key that is in force for each key format."""
    match tag.name:
        case "EXT-X-KEY":
            key_format = tag.get("KEYFORMAT") or "identity"
            if tag.get("METHOD") == "NONE":
                keys.clear()
            elif tag.get("URI") and (line := tag.line()) and (key_format in keys or len(keys) < _MOST_KEYS):
                iv = bytes.fromhex(tag.get("IV")[2:])
                keys[key_format] = Key(line, tag.get("METHOD"), tag.get("URI"), iv, not iv and key_format == "identity")
            segment.keys = tuple(keys.values())
        case "EXT-X-MAP" if tag.get("URI"):
            segment.init, segment.init_keys = _address(tag.get("URI"), tag.get("BYTERANGE"), {}), segment.keys
        case "EXT-X-BYTERANGE":
            segment.byte_range = tag.value
        case "EXT-X-DISCONTINUITY":
            segment.discontinuities += 1
        case "EXT-X-PROGRAM-DATE-TIME":
            segment.clock = values.date(tag.value)
        case "EXT-X-PART":
            segment.parts.append(tag)
        case name if not _NOT_PASSED_ON.match(name) and (line := tag.line()):
            segment.tags.append(line)


def _pieces(segments: list[_Segment], first: int, timeline: int, usual_seconds: float) -> Iterator[Piece]:
    # Where each file's last range ended, for ranges that give no start.
    segment_ends: dict[str, int] = {}
    part_ends: dict[str, int] = {}
    clock = None
    for ordinal, segment in enumerate(segments, first):
        timeline, clock = timeline + segment.discontinuities, segment.clock or clock
        whole = Piece(
            ordinal,
            _address(segment.uri, segment.byte_range, segment_ends),
            usual_seconds if segment.seconds is None else segment.seconds,
            segment.init,
            keys=_with_ivs(segment.keys, ordinal),
            init_keys=_with_ivs(segment.init_keys, ordinal),
            timeline=timeline,
            discontinuity=bool(segment.discontinuities),
            clock=_iso(clock),
            tags=tuple(segment.tags),
        )
        elapsed = 0.0
        for index, part in enumerate(segment.parts):
            if part.get("URI") and (seconds := _seconds(part.get("DURATION"))) is not None:
                yield replace(
                    whole,
                    address=_address(part.get("URI"), part.get("BYTERANGE"), part_ends),
                    seconds=seconds,
                    part=index,
                    independent=not index or part.get("INDEPENDENT") == "YES",
                    clock=_iso(clock and clock + timedelta(seconds=elapsed)),
                    tags=() if index else whole.tags,
                )
                elapsed += seconds
        if segment.uri:
            yield whole
        clock = clock and clock + timedelta(seconds=whole.seconds)


def _seconds(text: str | None) -> float | None:
    return None if (value := values.number(text, most=_LONGEST_SEGMENT_SECONDS)) is None else abs(float(value))


def _iso(clock: datetime | None) -> str | None:
    return clock.isoformat(timespec="milliseconds") if clock else None


def _address(uri: str, byte_range: str, ends: dict[str, int]) -> Address:
    length_text, _, start_text = byte_range.partition("@")
    if (length := values.integer(length_text)) is None:
        return Address(uri)
    start = values.integer(start_text)
    first = ends.get(uri, 0) if start is None else start
    ends[uri] = first + length
    return Address(uri, (first, length))


def _with_ivs(keys: tuple[Key, ...], ordinal: int) -> tuple[Key, ...]:
    """Without an IV attribute, the IV is the segment's sequence number."""
    iv = ordinal.to_bytes(16)
    return tuple(key if key.iv else Key(key.tag, key.method, key.uri, iv, key.adds_iv) for key in keys)
