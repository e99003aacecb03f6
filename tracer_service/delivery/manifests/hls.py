"""Reading HLS playlists."""

import re
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import m3u8

from tracer_service.delivery.manifests.listing import Address, Key, Listing, ManifestError, Piece

FIRST_SEGMENT = "#TRACER-FIRST-SEGMENT:"
# What describes a whole playlist, or is read into a Piece. Any other tag is passed on with its segment.
_UNDERSTOOD = re.compile(
    r"#EXT(M3U|INF|-X-(VERSION|TARGETDURATION|MEDIA-SEQUENCE|DISCONTINUITY|PLAYLIST-TYPE|ENDLIST|INDEPENDENT-SEGMENTS"
    r"|ALLOW-CACHE|START|BYTERANGE|BITRATE|MAP|KEY|PROGRAM-DATE-TIME|PART|SERVER-CONTROL|PRELOAD-HINT|RENDITION-REPORT))"
)
_VIDEO_CODEC = re.compile("avc|hvc|hev|av01|vp0|dvh|dva")


@dataclass(frozen=True)
class Master:
    text: str
    # Media playlists.
    uris: list[str]
    video_uris: list[str]
    bandwidths: dict[str, int]


def read(text: str) -> Master | Listing | None:
    """None for a playlist of I-frames, whose pictures would be one variant's."""
    if not text.lstrip().startswith("#EXTM3U"):
        raise ManifestError("it does not start with #EXTM3U")
    try:
        parsed = m3u8.parse(text, custom_tags_parser=_keep_lines)
        if parsed["is_variant"]:
            return _master(text, parsed)
        if parsed["is_i_frames_only"]:
            return None
        pieces, first = tuple(_pieces(parsed)), re.search(rf"^{FIRST_SEGMENT}(\d+)", text, re.MULTILINE)
    except (ValueError, KeyError, IndexError) as error:
        raise ManifestError(f"it is not a valid playlist: {error!r}") from None
    seconds = sum(piece.seconds for piece in pieces if piece.part is None)
    return Listing("HLS", "", pieces, parsed["is_endlist"], seconds, first_segment=int(first[1]) if first else None)


def _master(text: str, parsed: dict[str, Any]) -> Master:
    streams = {each["uri"]: each["stream_info"].get("codecs") for each in parsed["playlists"]}
    media = [each["uri"] for each in parsed["media"] if "uri" in each]
    video = [uri for uri, codecs in streams.items() if not codecs or _VIDEO_CODEC.search(codecs)]
    bandwidths = {each["uri"]: each["stream_info"].get("bandwidth", 0) for each in parsed["playlists"]}
    return Master(text, [*streams, *media], video, bandwidths)


def _keep_lines(line: str, number: int, data: dict[str, Any], state: dict[str, Any]) -> bool:
    """The library keeps one key of several, drops unknown tags, and tells parts nothing of either."""
    if line.startswith("#EXT-X-KEY:"):
        keys, key = state.setdefault("keys", {}), m3u8.parse(line)["keys"][0]
        keys[key.get("keyformat", "identity")] = line, key
        state["keys"] = {} if key["method"] == "NONE" else keys
    elif line.startswith(("#EXTINF", "#EXT-X-PART:")):
        context = {"keys": list(state.get("keys", {}).values()), "map": state.get("current_segment_map")}
        state.setdefault("segment", {}).update(context, begins_timeline=state.get("discontinuity", False))
    elif line.startswith("#EXT") and not _UNDERSTOOD.match(line):
        state.setdefault("segment", {}).setdefault("tags", []).append(line)
    return False


def _pieces(parsed: dict[str, Any]) -> Iterator[Piece]:
    timeline = parsed.get("discontinuity_sequence", 0)
    # Where each file's last range ended, for ranges that give no start.
    segment_ends: dict[str, int] = {}
    part_ends: dict[str, int] = {}
    for ordinal, segment in enumerate(parsed["segments"], parsed["media_sequence"]):
        timeline += segment.get("begins_timeline", False)
        parts, init = segment.get("parts", ()), segment.get("map")
        clock = parts[0].get("program_date_time") if parts else segment.get("current_program_date_time")
        shared = Piece(
            ordinal,
            Address(""),
            0,
            init and _address(init, {}),
            keys=tuple(_key(line, key, ordinal) for line, key in segment.get("keys", ())),
            timeline=timeline,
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
    # The sequence number stands in for a missing IV, and the origin renumbers.
    implicit = "iv" not in key and key.get("keyformat", "identity") == "identity"
    return Key(f"{line},IV=0x{iv.hex()}" if implicit else line, key["method"], key.get("uri", ""), iv)
