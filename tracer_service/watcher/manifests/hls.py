"""Reading a pirate's HLS playlist."""

import io
import re
from collections import deque
from collections.abc import Iterator, Mapping
from urllib.parse import parse_qsl

from tracer_service.media.manifests import values
from tracer_service.media.manifests.hls_tags import Tag
from tracer_service.media.manifests.listing import Address
from tracer_service.watcher.failures import SourceError
from tracer_service.watcher.manifests import track
from tracer_service.watcher.manifests.track import Key, Segment, Track, Variants
from tracer_service.watcher.media import MOST_PIXELS

_VARIABLE = re.compile(r"\{\$([\w-]{1,100})\}")
_SOUND_ONLY = re.compile(r"(?:\s*+(?:mp4a|ac-[34]|ec-3|opus|flac|mp3)[^,]*+,?)++", re.IGNORECASE)
_MOST_VARIANTS = 1000
_LONGEST_SECONDS = 86_400


def read(url: str, content: bytes, imported: Mapping[str, str]) -> Track | Variants:
    """`imported` has the variables of the master playlist."""
    text, variables = content.decode("utf-8-sig", "replace"), dict[str, str]()
    if "#EXT-X-" not in text and (channels := len(re.findall(r"#EXTINF: ?(?:-1|0)[ ,]", text))):
        raise SourceError(f"it is a list of {channels:,} channels; give the addresses in it that may be yours")
    # A server's script may print warnings before the playlist.
    lines = _lines(text[max(text.find("#EXTM3U"), 0) :], url, imported, variables)
    if re.search(r"(?im)^[ \t]*+#EXT-X-STREAM-INF", text.replace("\r", "\n")):
        return Variants(_variants(url, lines), variables)
    return _track(url, lines, needs_extinf="#EXTINF" in text)


def _lines(text: str, url: str, imported: Mapping[str, str], variables: dict[str, str]) -> Iterator[Tag | str]:
    """Yield the tags and the URIs, with their variables replaced. `variables` collects the definitions."""
    query, expanded = dict(parse_qsl(url.partition("?")[2])), 0

    def value_of(found: re.Match[str]) -> str:
        nonlocal expanded
        value = variables.get(found[1], imported.get(found[1], found[0]))
        if (expanded := expanded + len(value)) > track.MOST_EXPANDED_CHARACTERS:
            raise SourceError("the playlist's variables expand to too much text")
        return value

    for written in io.StringIO(text, newline=None):
        line = _VARIABLE.sub(value_of, written.strip(" \t\n\0\ufeff"))
        if line[:4].upper() == "#EXT":
            name, colon, rest = line.partition(":")
            tag = Tag.read(name.upper() + colon + rest)
            if tag.name != "EXT-X-DEFINE":
                yield tag
            elif name := tag.get("QUERYPARAM"):
                variables[name] = query.get(name, "")
            elif name := tag.get("NAME"):
                variables[name] = tag.get("VALUE")
        elif line and not line.startswith("#"):
            yield line


def _variants(url: str, lines: Iterator[Tag | str]) -> list[str]:
    ranks: dict[str, tuple[bool, int]] = {}
    variant = None
    for line in lines:
        if len(ranks) == _MOST_VARIANTS:
            break
        if isinstance(line, str):
            if variant:
                ranks.setdefault(line, _rank(variant))
            variant = None
        elif line.name == "EXT-X-STREAM-INF":
            variant = line
        elif line.name == "EXT-X-MEDIA" and line.get("TYPE") == "VIDEO" and line.get("URI"):
            ranks.setdefault(line.get("URI"), (False, 1))
    urls, refusal = [], SourceError("the manifest lists no video")
    for uri in sorted(ranks, key=ranks.__getitem__):
        try:
            urls.append(track.joined(url, uri))
        except SourceError as error:
            refusal = error
    if not urls:
        raise refusal
    return urls


def _rank(variant: Tag) -> tuple[bool, int]:
    """Sort by falling bitrate. Variants that claim to be of no use come last, because the claim may be false."""
    width, _, height = variant.get("RESOLUTION").partition("x")
    is_useless = bool(_SOUND_ONLY.fullmatch(variant.get("CODECS"))) or int(width or 0) * int(height or 0) > MOST_PIXELS
    return is_useless, -int(variant.get("BANDWIDTH") or 0)


def _track(url: str, lines: Iterator[Tag | str], needs_extinf: bool) -> Track:
    segments: deque[Segment] = deque(maxlen=track.MOST_SEGMENTS)
    bases, number, target, is_live, range_end = (url,), 0, 0.0, True, 0
    init = key = init_key = None
    # The tags since the last URI.
    own: dict[str, Tag] = {}
    for line in lines:
        if isinstance(line, str):
            if needs_extinf and "EXTINF" not in own:
                continue
            span = _span(own["EXT-X-BYTERANGE"].value, range_end) if "EXT-X-BYTERANGE" in own else None
            seconds = (_seconds(own["EXTINF"]) if "EXTINF" in own else 0) or target
            address, is_gap = Address(line, span), "EXT-X-GAP" in own
            segments.append(Segment(number, number + 1, seconds, bases, address, init, key, init_key, is_gap))
            number, range_end, own = number + 1, sum(span) if span else 0, {}
            continue
        if line.name == "EXT-X-KEY":
            # A segment may have a key in several formats, and then the plain one will do.
            found = _key(line)
            key = key if found and found.is_drm and key and line.name in own else found
        elif line.name == "EXT-X-MAP" and line.get("URI"):
            init, init_key = Address(line.get("URI"), _span(line.get("BYTERANGE"), 0)), key
        elif line.name == "EXT-X-MEDIA-SEQUENCE" and not segments:
            number = values.integer(line.value) or 0
        elif line.name == "EXT-X-TARGETDURATION":
            target = _seconds(line)
        elif line.name == "EXT-X-ENDLIST":
            is_live = False
        own[line.name] = line
    listed = list(segments)
    seconds = track.reload_seconds(target, listed)
    # RFC 8216, section 6.3.4.
    return Track(listed, is_live, seconds, seconds / 2, url)


def _seconds(tag: Tag) -> float:
    return float(values.number(tag.value, 0, _LONGEST_SECONDS) or 0)


def _span(text: str, follows: int) -> tuple[int, int] | None:
    length, _, offset = text.partition("@")
    start, size = values.integer(offset), values.integer(length, 1)
    return (follows if start is None else start, size) if size else None


def _key(tag: Tag) -> Key | None:
    method, uri, iv = tag.get("METHOD"), tag.get("URI"), tag.get("IV")
    if method in ("", "NONE"):
        return None
    is_plain = method == "AES-128" or tag.get("KEYFORMAT").lower() in ("", "identity")
    return Key(method, uri, bytes.fromhex(iv[2:]) if iv else None, not is_plain or uri.startswith("skd:"))
