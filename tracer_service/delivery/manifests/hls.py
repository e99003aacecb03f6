"""Reading HLS playlists."""

import math
import re
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import m3u8

from tracer_service.delivery.manifests.listing import Address, Header, Key, Listing, ManifestError, Piece

FIRST_SEGMENT = "#TRACER-FIRST-SEGMENT:"
# Tags that describe the whole playlist or are parsed into a Piece. Any other tag is passed on with its segment.
_UNDERSTOOD = re.compile(
    r"#EXT(M3U|INF|-X-(VERSION|TARGETDURATION|MEDIA-SEQUENCE|DISCONTINUITY|PLAYLIST-TYPE|ENDLIST|INDEPENDENT-SEGMENTS"
    r"|ALLOW-CACHE|START|BYTERANGE|BITRATE|MAP|KEY|PROGRAM-DATE-TIME|PART|SERVER-CONTROL|PRELOAD-HINT|RENDITION-REPORT"
    r"|DATERANGE|DEFINE))"
)
_HEADER_TAGS = re.compile(r"^#EXT-X-(?:PLAYLIST-TYPE|START|INDEPENDENT-SEGMENTS|ALLOW-CACHE|DEFINE)[^\r\n]*", re.M)
_HEADER_VALUES = re.compile(rf"{FIRST_SEGMENT}|#EXT-X-(VERSION|TARGETDURATION|PART-INF|\w+-SEQUENCE|I-FRAMES-ONLY)")
# A segment can have one key for each DRM system. This limit is above the number of systems in use.
_MOST_KEYS = 12
_VIDEO_CODEC = re.compile("avc|hvc|hev|av01|vp0|dvh|dva")


@dataclass(frozen=True)
class Master:
    text: str
    # The URIs of the media playlists.
    uris: list[str]
    video_uris: list[str]
    bandwidths: dict[str, int]


def read(text: str, last: int | None = None) -> Master | Listing | None:
    """Parse a playlist.

    If `last` is given, parse only that many of the newest segments. Return None for an I-frame playlist, which would
    show one variant to every viewer.
    """
    if not text.lstrip().startswith("#EXTM3U"):
        raise ManifestError("it does not start with #EXTM3U")
    try:
        end, skipped, discontinuities = _newest_segments(text, last)
        parsed = m3u8.parse(end, custom_tags_parser=_keep_lines)
        if parsed["is_variant"]:
            return _master(text, parsed)
        if parsed["is_i_frames_only"]:
            return None
        pieces = tuple(_pieces(parsed, skipped, discontinuities))
        if not all(0 <= piece.seconds < math.inf for piece in pieces):
            raise ValueError("a duration is negative or not a number")
    except (ValueError, KeyError, IndexError, OverflowError) as error:
        raise ManifestError(f"it is not a valid playlist: {error!r}") from None
    first = re.search(rf"^{FIRST_SEGMENT}(\d+)", end, re.MULTILINE)
    header = Header(
        parsed.get("version") or 0,
        parsed.get("targetduration") or 0,
        parsed["part_inf"].get("part_target", 0.0) if "part_inf" in parsed else 0.0,
        tuple(dict.fromkeys(_HEADER_TAGS.findall(end))),
    )
    return Listing(
        "HLS",
        "",
        pieces,
        parsed["is_endlist"],
        first_segment=int(first[1]) + skipped if first else None,
        skipped=skipped,
        header=header,
        dateranges=tuple(re.findall(r"#EXT-X-DATERANGE:[^\r\n]*", text)),
    )


def _newest_segments(text: str, last: int | None) -> tuple[str, int, int]:
    """Cut a playlist down to its `last` segments. Also return how many segments and discontinuities were cut.

    This saves time: parsing a six-hour playlist takes a third of a second, and searching it takes a millisecond.
    """
    if last is None or (skipped := text.count("\n#EXTINF") - last) <= 0:
        return text, 0, 0
    at = len(text)
    for _ in range(last + 1):
        at = text.rfind("\n#EXTINF", 0, at)
    uri = re.compile(r"\n[^#\s][^\n]*").search(text, at)
    # A byte range with no start depends on all the ranges before it.
    if not uri or re.search(r"#EXT-X-BYTERANGE:\d+\s", text[uri.end() :]):
        return text, 0, 0
    older, top = text[: uri.end()], text[: text.find("\n#EXTINF")].splitlines()
    header = [line for line in top if _HEADER_VALUES.match(line) or _HEADER_TAGS.match(line)]
    init = max(older.rfind("\n#EXT-X-MAP:"), 0)
    in_force = _last_lines(older[:init], "#EXT-X-KEY:", _MOST_KEYS) + _last_lines(older[init:], "#EXT-X-MAP:", 1)
    in_force += _last_lines(older[init:], "#EXT-X-KEY:", _MOST_KEYS)
    discontinuities = older.count("#EXT-X-DISCONTINUITY") - older.count("#EXT-X-DISCONTINUITY-")
    return "\n".join([*header, *in_force, text[uri.end() :]]), skipped, discontinuities


def _last_lines(text: str, tag: str, count: int) -> list[str]:
    return [tag + rest.partition("\n")[0] for rest in text.rsplit(f"\n{tag}", count)[1:]]


def _master(text: str, parsed: dict[str, Any]) -> Master:
    streams = {each["uri"]: each["stream_info"].get("codecs") for each in parsed["playlists"]}
    media = [each["uri"] for each in parsed["media"] if "uri" in each]
    video = [uri for uri, codecs in streams.items() if not codecs or _VIDEO_CODEC.search(codecs)]
    bandwidths = {each["uri"]: each["stream_info"].get("bandwidth", 0) for each in parsed["playlists"]}
    return Master(text, [*streams, *media], video, bandwidths)


def _keep_lines(line: str, number: int, data: dict[str, Any], state: dict[str, Any]) -> bool:
    """A parser hook that records what the m3u8 library loses.

    The library keeps only one of several keys, drops unknown tags, and attaches neither keys nor tags to low-latency
    parts.
    """
    if line.startswith("#EXT-X-KEY:"):
        keys, key = state.setdefault("keys", {}), m3u8.parse(line)["keys"][0]
        keys[key.get("keyformat", "identity")] = line, key
        state["keys"] = {} if key["method"] == "NONE" else keys
    elif line.startswith("#EXT-X-MAP:"):
        state["init_keys"] = list(state.get("keys", {}).values())
    elif line.startswith("#EXT") and not _UNDERSTOOD.match(line):
        state.setdefault("segment", {}).setdefault("tags", []).append(line)
    # These tags may also stand between a segment's EXTINF and its address.
    if line.startswith(("#EXTINF", "#EXT-X-PART:")) or state.get("expect_segment"):
        state.setdefault("segment", {}).update(
            keys=list(state.get("keys", {}).values()),
            init_keys=state.get("init_keys", ()),
            map=state.get("current_segment_map"),
            discontinuity=state.get("discontinuity", False),
        )
    return False


def _pieces(parsed: dict[str, Any], skipped: int, discontinuities: int) -> Iterator[Piece]:
    timeline = parsed.get("discontinuity_sequence", 0) + discontinuities
    # Where each file's last range ended, for ranges that give no start.
    segment_ends: dict[str, int] = {}
    part_ends: dict[str, int] = {}
    for ordinal, segment in enumerate(parsed["segments"], parsed["media_sequence"] + skipped):
        timeline += segment.get("discontinuity", False)
        parts, init = segment.get("parts", ()), segment.get("init_section") or segment.get("map")
        clock = parts[0].get("program_date_time") if parts else segment.get("current_program_date_time")
        shared = Piece(
            ordinal,
            Address(""),
            0,
            init and _address(init, {}),
            keys=tuple(_key(line, key, ordinal) for line, key in segment.get("keys", ())),
            init_keys=tuple(_key(line, key, ordinal) for line, key in segment.get("init_keys", ())),
            timeline=timeline,
            discontinuity=segment.get("discontinuity", False),
            clock=_iso(clock),
            tags=tuple(segment.get("tags", ())),
        )
        for index, part in enumerate(parts):
            yield replace(
                shared,
                address=_address(part, part_ends),
                seconds=part["duration"],
                part=index,
                independent=not index or part.get("independent") == "YES",
                clock=_iso(part.get("program_date_time")),
                tags=() if index else shared.tags,
            )
        if "uri" in segment:
            yield replace(shared, address=_address(segment, segment_ends), seconds=segment["duration"])


def _iso(clock: Any) -> str | None:
    return str(clock.isoformat(timespec="milliseconds")) if clock else None


def _address(entry: dict[str, Any], ends: dict[str, int]) -> Address:
    if not entry.get("byterange"):
        return Address(entry["uri"])
    length, _, start = entry["byterange"].strip('"').partition("@")
    first = int(start) if start else ends.get(entry["uri"], 0)
    ends[entry["uri"]] = first + int(length)
    return Address(entry["uri"], (first, int(length)))


def _key(line: str, key: dict[str, str], ordinal: int) -> Key:
    iv = (int(key["iv"], 16) if "iv" in key else ordinal).to_bytes(16)
    # Without an IV attribute, the IV is the sequence number. The origin renumbers segments, so write the IV explicitly.
    implicit = "iv" not in key and key.get("keyformat", "identity") == "identity"
    return Key(f"{line},IV=0x{iv.hex()}" if implicit else line, key["method"], key.get("uri", ""), iv)
