"""Finding the addresses of streams, frames and scripts in a web page's text. Nothing in it is run."""

import base64
import re
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, field
from itertools import islice
from urllib.parse import parse_qsl, urljoin, urlsplit

import lxml.etree
import lxml.html

# Pages hide an address under several layers, such as Base64 inside a packed script.
_MOST_LAYERS, _MOST_HIDDEN_TEXTS, _MOST_LINKS, _MOST_UNPACKED = 3, 200, 2000, 4 << 20
_PLAYLIST = re.compile(r"(?i)\.(m3u8|mpd)(?![\w.])|/manifest\(format=")
_VIDEO_FILE = re.compile(r"(?i)\.(flv|ts|mp4|webm|mkv)$")
_MAY_BE_VIDEO = re.compile(r"(?i)\.(m3u8|mpd|flv|ts|mp4|webm|mkv)|manifest")
_NOT_VIDEO = re.compile(r"(?i)\.(css|gif|html?|ico|jpe?g|js|json|png|srt|svg|vtt|webp|woff2?)$")
# Players' and advertisers' libraries are large, and name only their makers' sample streams.
_LIBRARY = re.compile(
    r"(?i)/(hls|dash|shaka|jwplayer|clappr|video|videojs|plyr|flowplayer|flv|mpegts|jquery|bootstrap|analytics|gtag"
    r"|adsbygoogle)([.-](all|light|min|slim|player|compiled|bundle|\d+))*(\.js|@[\w.]+(/.*)?)$"
)
_ADDRESS = re.compile(r"""https?://[^\s"'`<>\\]{3,4000}+|(?<=["'`])[^\s"'`<>\\]{3,4000}+(?=["'`])""")
_PLAYER_SETTING = re.compile(
    r"""(?i)\b(?:file|source|src|hls|dash|(?:stream|manifest|playback)_?(?:url|uri)?|load(?:Source)?)["']?\s?[:=(]\s?"""
    r"""["'`]((?:https?:)?/[^\s"'`<>]{2,4000}+)["'`]"""
)
_REQUESTED = re.compile(r"""\b(?:fetch|getJSON|\$\.get|axios\.get)\(\s?["'`]([^\s"'`<>]{2,4000}+)["'`]\s?\)""")
_WRITTEN_FRAME = re.compile(r"""(?i)<i?frame\b[^<>]{0,500}?\bsrc=["']?([^\s"'<>]{2,4000}+)""")
_BASE64 = re.compile(r"""(?<=["'`=])[A-Za-z0-9+/_-]{16,}+={0,2}""")
_ESCAPE = re.compile(r"""\\(?:u([0-9a-fA-F]{4})|x([0-9a-fA-F]{2})|([/"']))""")
_STRING_VARIABLE = re.compile(r"""\b([A-Za-z_$][\w$]{0,40}+)\s?=\s?(["'`])([^\s"'`]{1,2000}+)\2\s?[;,\n]""")
_VARIABLE_USE = re.compile(r"\$\{(\w{1,40})\}|(?<=\+)\s?(\w{1,40}+)(?![(.])|(?<![\w.])(\w{1,40}+)\s?(?=\+)")
_QUOTED = re.compile("[\"']([^\"']*)[\"']")
_JOINED_ARRAY = re.compile(r"""\[((?:\s?["'][^"']{0,200}+["']\s?,?){2,2000}+)\]\.join\((?:""|'')\)""")
# The arguments of the widespread "p,a,c,k,e,d" packer: a script, a radix and the words that the script's numbers mean.
_PACKED = re.compile(r"""\}\('((?:[^'\\]|\\.)*+)',\s?(\d{1,2}),\s?\d+,\s?'([^']*+)'\.split\('\|'\)""")
_DIGITS = "0123456789abcdefghijklmnopqrstuvwxyzABCDEFGHIJKLMNOPQRSTUVWXYZ"


@dataclass
class Links:
    """Each list has absolute HTTP addresses, in the order of the page."""

    playlists: list[str] = field(default_factory=list)
    # What else a player may be given. A video file is more often an advert than the match.
    other_videos: list[str] = field(default_factory=list)
    frames: list[str] = field(default_factory=list)
    # Scripts, and the data that scripts ask for.
    scripts: list[str] = field(default_factory=list)


def is_page(content: bytes) -> bool:
    """Whether this is HTML or JSON. Video that is disguised as one of them still has zero bytes."""
    return b"\0" not in content and bool(re.search(rb'\A(\xef\xbb\xbf)?\s*(\[\s*)?\{\s*"|<[a-zA-Z!]', content[:4096]))


def find(content: bytes, url: str) -> Links:
    """`url` is what relative addresses are resolved against. For a script, that is the page that includes it."""
    links, base = Links(), url
    text = content.decode(errors="replace")
    if text.lstrip("\ufeff \t\r\n").startswith("<"):
        with suppress(lxml.etree.LxmlError, ValueError):
            base, text = _read_html(text.encode(), url, links)
    for each in islice(_plain_forms(text, _MOST_LAYERS), _MOST_HIDDEN_TEXTS):
        for address in islice(filter(_MAY_BE_VIDEO.search, _ADDRESS.findall(each)), _MOST_LINKS):
            _add_video(links, base, address, is_given_to_a_player=False)
        for address in _PLAYER_SETTING.findall(each)[:_MOST_LINKS]:
            _add_video(links, base, address, is_given_to_a_player=True)
        links.frames += _absolute(base, *_WRITTEN_FRAME.findall(each)[:_MOST_LINKS])
        links.scripts += _absolute(base, *_REQUESTED.findall(each)[:_MOST_LINKS])
    links.other_videos = [each for each in links.other_videos if each not in links.frames]
    return Links(*(list(dict.fromkeys(each)) for each in vars(links).values()))


def _read_html(content: bytes, url: str, links: Links) -> tuple[str, str]:
    """Add what the elements name. Return the page's base address, and its attributes and texts without entities."""
    parser = lxml.html.HTMLParser(encoding="utf-8", remove_comments=True, no_network=True, huge_tree=True)
    root, texts = lxml.html.document_fromstring(content, parser), list[str]()
    [base, *_] = _absolute(url, *(each.get("href", "") for each in root.iter("base")), url)
    for element in root.iter(lxml.etree.Element):
        source = element.get("data-src") or element.get("src") or element.get("data") or ""
        if element.tag in ("iframe", "frame", "embed", "object"):
            links.frames += _absolute(base, source)
        elif element.tag == "script":
            links.scripts += [each for each in _absolute(base, source) if not _LIBRARY.search(urlsplit(each).path)]
        elif element.tag in ("video", "source"):
            _add_video(links, base, source, is_given_to_a_player=True)
        elif element.tag == "meta" and element.get("http-equiv", "").lower() == "refresh":
            links.frames += _absolute(base, element.get("content", "").partition("=")[2].strip("'\" "))
        texts += [*(f'"{value}"' for value in element.values()), element.text or "", element.tail or ""]
    return base, "\n".join(texts)


def _add_video(links: Links, base: str, address: str, is_given_to_a_player: bool) -> None:
    for url in _absolute(base, address):
        parts = urlsplit(url)
        if _PLAYLIST.search(parts.path):
            links.playlists.append(url)
        # A player's page often takes the stream's address as a parameter.
        elif inner := [value for _, value in parse_qsl(f"{parts.query}&{parts.fragment}") if _PLAYLIST.search(value)]:
            links.playlists += _absolute(url, *inner)
        elif _VIDEO_FILE.search(parts.path) or (is_given_to_a_player and not _NOT_VIDEO.search(parts.path)):
            links.other_videos.append(url)


def _absolute(base: str, *addresses: str) -> list[str]:
    found = []
    for each in addresses:
        with suppress(ValueError):
            # In a script, "&copy=1" is a parameter. Only "&amp;" is surely an entity.
            url = urljoin(base, each.strip().replace("&amp;", "&"))
            if each.strip() and urlsplit(url).scheme in ("http", "https") and "${" not in url:
                found.append(url)
    return found


def _plain_forms(text: str, layers: int) -> Iterator[str]:
    """Yield the text with its strings put together, and then the same for each text that is encoded in it."""
    packed = [_unpacked(*each) for each in _PACKED.findall(text)[:_MOST_HIDDEN_TEXTS]]
    yield (text := _with_whole_strings(text))
    if layers > 1:
        for hidden in (*packed, *_decoded(text)):
            yield from _plain_forms(hidden, layers - 1)


def _with_whole_strings(script: str) -> str:
    script = _ESCAPE.sub(lambda found: found[3] or chr(int(found[1] or found[2], 16)), script)
    script = _JOINED_ARRAY.sub(lambda found: "".join(['"', *_QUOTED.findall(found[1]), '"']), script)
    values, room = {name: value for name, _, value in _STRING_VARIABLE.findall(script)}, _MOST_UNPACKED

    def value_of(use: re.Match[str]) -> str:
        nonlocal room
        if (value := values.get(use[1] or use[2] or use[3])) is None or (room := room - len(value)) < 0:
            return use[0]
        return value if use[1] else f'"{value}"'

    return re.sub(r"""["'`]\s{0,40}\+\s{0,40}["'`]""", "", _VARIABLE_USE.sub(value_of, script))


def _decoded(text: str) -> Iterator[str]:
    for each in _BASE64.findall(text)[:_MOST_LINKS]:
        with suppress(ValueError):
            if "/" in (plain := base64.urlsafe_b64decode(each + "==").decode()):
                yield f'"{plain}"'


def _unpacked(script: str, radix: str, words: str) -> str:
    listed, digits, room = words.split("|"), _DIGITS[: int(radix)], _MOST_UNPACKED

    def word(found: re.Match[str]) -> str:
        nonlocal room
        if not set(found[0]).issubset(digits):
            return found[0]
        number = sum(digits.index(digit) * len(digits) ** place for place, digit in enumerate(reversed(found[0])))
        meant = listed[number] if number < len(listed) else ""
        return meant if meant and (room := room - len(meant)) >= 0 else found[0]

    return re.sub(r"\b\w{1,4}\b", word, re.sub(r"\\([\\'])", r"\1", script))
