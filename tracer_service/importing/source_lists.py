"""Lists of pirates' addresses as a desk is sent them: lines of text, a table, an M3U list or a browser's requests."""

import io
import re
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import BinaryIO
from urllib.parse import unquote

from tracer_service.errors import UserError
from tracer_service.importing import archives, curl_command, table, text
from tracer_service.importing.table import Header, Line
from tracer_service.system.pirate_addresses import PirateAddress

MOST_IN_A_LIST, LARGEST_LIST = 200, 1 << 20
# A spreadsheet's XML is many times as large as its text.
_LARGEST_UNPACKED = 32 * LARGEST_LIST
_TOO_LARGE = "the list is over 1 MiB; keep only the channels that may show your programme"
_VLC_HEADERS = {"http-referrer": "Referer", "http-user-agent": "User-Agent", "http-origin": "Origin"}
# Reports often write hxxp and [.], so that nobody follows a link by accident.
_SCHEME = r"(?i:h(?:tt|xx)ps?|rtmps?|srt)\[?:\]?//"
_VIDEO_FILE = r"\.(?:m3u8?|mpd|ts|flv|mp4)"
# An address may contain commas and spaces. So in a line with no headings, a name follows the address only if one of
# these comes between them.
_BEFORE_A_NAME = re.compile(
    rf"""\t|[,;](?=[\s"]|[,;]*$|[^/?&=,;]*\s)|(?<=["'>])[\s,;]|(?P<file>{_VIDEO_FILE})(?:\s|[,;](?=[^/?&=]*$))"""
)
_NAME_HEADING = re.compile("(channel|stream|source|site)?(name|title)|channel|label|feed|nom|nombre|titel|sender")
_PAGE_HEADING = re.compile(".*(referr?er|page|site).*")
_HEADER_HEADINGS = {"useragent": "User-Agent", "cookie": "Cookie", "cookies": "Cookie", "origin": "Origin"}
_ADDRESS_HEADING = re.compile(".*(url|uri|link|address|stream|m3u8|referr?er).*")


@dataclass(frozen=True)
class Listed:
    line: int
    # The channel's name, or "".
    title: str
    # The address, or an error message if the line is not a valid address.
    address: PirateAddress | str


def text_of(file: BinaryIO, warnings: list[str]) -> str:
    """Return a list's text, from a file in any encoding, a spreadsheet or a compressed file."""
    content = file.read(LARGEST_LIST + 1)
    source, lines, size = io.BufferedReader(io.BytesIO(content)), list[str](), 0
    members = archives.opened_zip(source).infolist() if content.startswith(archives.ZIP) else []
    if len(content) > LARGEST_LIST or sum(each.file_size for each in members) > _LARGEST_UNPACKED:
        raise UserError(_TOO_LARGE)
    source.seek(0)
    for _, line in text.lines(source, None, notify=lambda warning: warnings.append(warning.partition("; choose")[0])):
        if (size := size + len(line)) > LARGEST_LIST:
            raise UserError(_TOO_LARGE)
        lines.append(re.sub(r"\S+", lambda word: text.as_western(word[0]), line.rstrip("\r\n")))
    return "\n".join(lines)


def parse(pasted: str) -> list[Listed]:
    pasted = pasted.removeprefix("\ufeff")
    if "#EXT-X-" in pasted:
        raise UserError("this is the playlist of one stream, not a list of channels; give its address instead")
    found = _requests(pasted) if curl_command.is_request(pasted) else list(_entries(pasted))
    if not found:
        raise UserError("there is no address in this text")
    if len(found) > MOST_IN_A_LIST:
        raise UserError(
            f"the list has {len(found):,} addresses, and the limit is {MOST_IN_A_LIST}; "
            "keep only the channels that may show your programme"
        )
    return found


def _requests(pasted: str) -> list[Listed]:
    """Of all the requests of a page, only the playlists are wanted, and each only once."""
    commands = list(curl_command.commands(pasted))
    playlists = [each for each in commands if re.search(r"\.(m3u8|mpd)\b", each[1].partition(" -H ")[0])]
    found: dict[object, Listed] = {}
    for line, command in playlists or commands:
        try:
            address = curl_command.parse(command)
            found.setdefault(address.canonical, Listed(line, "", address))
        except ValueError as error:
            found[line] = Listed(line, "", str(error))
    return list(found.values())


def _entries(pasted: str) -> Iterator[Listed]:
    lines = [(number, f"{line}\n") for number, line in enumerate(re.split("\r\n|\r|\n", pasted), 1)]
    lines = list(table.undrawn(table.unaligned(lines[: table.TITLE_LINES], iter(lines[table.TITLE_LINES :]))))
    first = next((at for at, (_, line) in enumerate(lines) if re.search(_SCHEME, line)), 0)
    above = [each for each in lines[:first] if not table.is_blank(each[1]) and not each[1].startswith("#EXT")]
    for line in reversed(above[-table.TITLE_LINES :]):
        if header := table.as_header(line, lambda names: any(map(_ADDRESS_HEADING.fullmatch, names))):
            rest = [each for each in lines if each[0] > header.line]
            return _table_entries(header, rest) if header.delimiter else _line_entries(rest)
    return _line_entries(lines)


def _table_entries(header: Header, lines: list[Line]) -> Iterator[Listed]:
    names, rows = header.names, list(table.rows(lines, header.delimiter))
    # The columns that hold addresses, with any column of web pages last.
    columns = [at for at in range(len(names)) if any(re.match(_SCHEME, "".join(row[at : at + 1])) for _, row in rows)]
    columns.sort(key=lambda at: (not _ADDRESS_HEADING.fullmatch(names[at]), bool(_PAGE_HEADING.fullmatch(names[at]))))
    pages = [at for at in columns[1:] if _PAGE_HEADING.fullmatch(names[at])]
    for number, row in rows:
        try:
            if (cells := table.fitted(header, number, row)) is None:
                continue
        except text.FileError as error:
            yield Listed(number, "", str(error).partition(": ")[2])
            continue
        by_name = dict(zip(names, cells, strict=False))
        title = next((cell for name, cell in by_name.items() if _NAME_HEADING.fullmatch(name)), "")
        headers = {header: by_name[name] for name, header in _HEADER_HEADINGS.items() if by_name.get(name)}
        stream, page = (next((cells[at] for at in each if cells[at]), "") for each in (columns[:1], pages))
        if stream and page:
            headers["Referer"] = _restored(page)
        yield Listed(number, title, _address(stream or page, headers) if stream or page else "this row has no address")


def _line_entries(lines: list[Line]) -> Iterator[Listed]:
    title, headers = "", dict[str, str]()
    for number, line in ((number, text.trimmed(line)) for number, line in lines):
        if line.startswith("#EXTINF"):
            title = re.sub(r'"[^"]*"', "", line).partition(",")[2].strip()
        elif line.startswith("#EXTVLCOPT:"):
            option, _, value = line.partition(":")[2].partition("=")
            headers |= {_VLC_HEADERS[option]: value} if option in _VLC_HEADERS else {}
        elif not table.is_blank(line) and not line.startswith("#"):
            for name, address in _named_addresses(line):
                yield Listed(number, title or name, _address(address, headers))
            title, headers = "", {}


def _named_addresses(line: str) -> Iterator[tuple[str, str]]:
    """Split a line into its addresses. Each has the name that stands before or after it, or ""."""
    pieces = re.split(rf"""[\s,;](?=["'<]?{_SCHEME})""", line)
    before = pieces.pop(0) if len(pieces) > 1 and not re.match(rf"""["'<]?{_SCHEME}""", pieces[0]) else ""
    for piece in pieces:
        # Headers after a bar may hold anything.
        end = _BEFORE_A_NAME.search(piece.partition("|")[0] if "=" in piece.partition("|")[2] else piece)
        at = end.start() + len(end["file"] or "") if end else len(piece)
        yield table.split((before or piece[at:]).strip(" \t,;"), None)[0], piece[:at]
        before = ""


def _restored(url: str) -> str:
    return re.sub(r"(?i)^hxxp", "http", url).replace("[.]", ".").replace("[:]//", "://")


def _address(pasted: str, headers: Mapping[str, str]) -> PirateAddress | str:
    """Parse an address, or return an error message. Headers may follow a bar, as in Kodi: `URL|Referer=...`."""
    url, _, options = text.trimmed(pasted).strip("<>\"'").partition("|")
    after_bar = {
        name: unquote(value) for name, _, value in (each.partition("=") for each in options.split("&")) if name
    }
    try:
        return PirateAddress(_restored(url), {**headers, **after_bar})
    except ValueError as error:
        return str(error)
