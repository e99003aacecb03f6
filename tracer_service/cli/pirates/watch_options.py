"""The options that `tracer watch`, `tracer watcher` and `tracer sources` share."""

import re
from contextlib import suppress
from pathlib import Path
from typing import Annotated

import typer

from tracer_service.errors import UserError

OriginPlace = Annotated[
    str, typer.Option(metavar="DIR_OR_URL", help="The folder that `tracer origin` writes, or its URL.")
]
Headers = Annotated[
    list[str] | None,
    typer.Option(metavar="'NAME: VALUE'", help="Send this header to the pirate's server. May be repeated."),
]
Keys = Annotated[list[Path] | None, typer.Option(metavar="FILE", help="The originals' AES-128 key or DRM content key.")]


def headers(given: list[str] | None) -> dict[str, str]:
    return dict(map(_header, given or ()))


def keys(files: list[Path] | None) -> list[bytes]:
    return list(map(_key, files or ()))


def _header(given: str) -> tuple[str, str]:
    # The value is not quoted in the error, since it may be a password.
    if not (found := re.fullmatch(r"([\w!#$%&'*+.^`|~-]+):[ \t]*([^\r\n\0]*)", given.strip(), re.ASCII)):
        raise UserError("--header takes a name, a colon and a value on one line, such as 'Referer: https://a.example/'")
    return found[1], found[2]


def _key(file: Path) -> bytes:
    with file.open("rb") as opened:
        content = opened.read(100)
    with suppress(ValueError):
        key = content if len(content) == 16 else bytes.fromhex(content.decode("utf-8-sig").strip().removeprefix("0x"))
        if len(key) == 16:
            return key
    raise UserError(f"{file} is not a key, which is 16 bytes or 32 hexadecimal digits")
