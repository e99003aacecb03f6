"""A request as a browser's "Copy as cURL" writes it. It is only parsed: nothing is run, and no file is opened."""

import base64
import re
from collections.abc import Iterator

from tracer_service.errors import UserError
from tracer_service.system.pirate_addresses import PirateAddress

_COMMAND = re.compile(r"\s*(?:\$ +)?curl(?:\.exe)?\s")
_POWERSHELL = re.compile(r"\bInvoke-WebRequest\b|^\s*(await )?fetch\(")
_HEADER_OPTIONS = {
    **dict.fromkeys(("-b", "--cookie"), "Cookie"),
    **dict.fromkeys(("-A", "--user-agent"), "User-Agent"),
    **dict.fromkeys(("-e", "--referer"), "Referer"),
}
# These change only how curl connects or prints.
_IGNORED = re.compile(r"--(compressed|globoff|location|silent|path-as-is|http[\d.]+)|-[gLsSv]+")
# These describe the browser's own connection or cache. With them, the server would send part of a file, or nothing.
_NOT_COPIED = re.compile(r"(?i)accept-encoding|connection|content-length|host|if-.*|range|te|:.*")
# One piece of a word in a POSIX shell: $'...', '...', "...", an escaped character or plain characters.
_POSIX_PIECE = re.compile(r"""\$'((?:[^'\\]|\\.)*+)'|'([^']*+)'|"((?:[^"\\]|\\.)*+)"|\\(.)|([^\s'"\\;])""", re.DOTALL)
_ESCAPE = re.compile(r"\\(x[0-9a-fA-F]{2}|u[0-9a-fA-F]{4}|[0-7]{3}|.)", re.DOTALL)


def is_request(text: str) -> bool:
    return bool(_COMMAND.match(text) or _POWERSHELL.search(text))


def commands(text: str) -> Iterator[tuple[int, str]]:
    """Yield each command with the number of its first line. "Copy all as cURL" gives several."""
    if not _COMMAND.match(text):
        raise UserError('this request is in another form; in the browser\'s network panel, choose "Copy as cURL"')
    line = 1
    for command in re.split(r"(?m)^(?=[ \t]*(?:\$ +)?curl(?:\.exe)?\s)", text):
        if command.strip():
            yield line, command
        line += command.count("\n")


def parse(command: str) -> PirateAddress:
    words, urls, headers, insecure = iter(_words(command)[1:]), list[str](), dict[str, str](), False
    for word in words:
        if word in ("-H", "--header"):
            name, _, value = next(words, "").partition(":")
            # curl writes an empty header as "Name;".
            if value.strip() and name and not _NOT_COPIED.fullmatch(name.strip()):
                headers[name.strip().title()] = value.strip()
        elif word in _HEADER_OPTIONS:
            headers[_HEADER_OPTIONS[word]] = next(words, "")
        elif word in ("-u", "--user"):
            headers["Authorization"] = f"Basic {base64.b64encode(next(words, '').encode()).decode()}"
        elif word in ("-k", "--insecure"):
            insecure = True
        elif word.startswith(("--data", "-d")) or (word in ("-X", "--request") and next(words, "").upper() != "GET"):
            raise UserError("this request does not fetch a stream; copy the one whose name ends in .m3u8 or .mpd")
        elif not word.startswith("-"):
            urls.append(word)
        elif word not in ("--url", "-X", "--request") and not _IGNORED.fullmatch(word):
            raise UserError(f"curl's option {re.split('[^-a-zA-Z]', word)[0]:.20} cannot be used for a source")
    if len(urls) != 1:
        raise UserError("a curl command must have one address, and nothing after it but options")
    # Browsers escape the brackets and braces that curl would expand.
    return PirateAddress(re.sub(r"\\([\[\]{}])", r"\1", urls[0]), headers, insecure)


def _words(command: str) -> list[str]:
    command = command.replace("\r", "").strip().removeprefix("$").strip().removesuffix("&")
    if re.match(r'curl(\.exe)?\s[^\'"]*\^"', command) or re.search(r"\^\n", command):
        # Windows' command prompt escapes with ^. What is left is quoted as in a POSIX shell.
        command = re.sub(r"\^\n|\^(.)", lambda found: found[1] or " ", command)
    command, words, at, is_new_word = re.sub(r"[\\`]\n", " ", command), list[str](), 0, True
    while at < len(command):
        if command[at].isspace() or command[at] == ";":
            at, is_new_word = at + 1, True
            continue
        if not (piece := _POSIX_PIECE.match(command, at)):
            raise UserError("a quotation mark in the curl command is never closed; was all of it copied?")
        escapes, single, double, escaped, plain = piece.groups("")
        text = _ESCAPE.sub(_unescaped, escapes) + single + re.sub(r'\\(["\\$`])', r"\1", double) + escaped + plain
        words.append(text if is_new_word else words.pop() + text)
        at, is_new_word = piece.end(), False
    return words


def _unescaped(escape: re.Match[str]) -> str:
    code = escape[1]
    if len(code) == 1:
        return {"n": "\n", "r": "\r", "t": "\t"}.get(code, code)
    return chr(int(code[1:], 16) if code[0] in "xu" else int(code, 8))
