"""The keys that decrypt our own segments: those given one by one, and a file of DRM keys by their ids."""

import base64
import re
from collections.abc import Sequence
from pathlib import Path
from uuid import UUID

from lxml import etree

from tracer_service.errors import UserError
from tracer_service.system import text_files

_MOST_BYTES, _KEY_BYTES = 16 << 20, 16


class MissingKey(OSError):
    """Its segment can be read once the key has been added to the file."""


class ContentKeys:
    def __init__(self, unnamed: Sequence[bytes] = (), file: Path | None = None) -> None:
        self.unnamed, self._file = unnamed, file
        self._by_id: dict[bytes, bytes] = {}
        self._version: object = None
        self._read_if_changed()

    def with_id(self, key_id: bytes) -> bytes:
        """Without a file, a single unnamed key is taken for every id."""
        if not self._file and len(self.unnamed) == 1:
            return self.unnamed[0]
        problem = ""
        try:
            self._read_if_changed()
        except (OSError, UserError) as error:
            # The file may be in the middle of being written, so the keys that were read before stay in use.
            problem = f", which cannot be read now: {error}"
        if key := self._by_id.get(key_id):
            return key
        advice = f"add it to {self._file}{problem}" if self._file else "give the keys with --keys"
        raise MissingKey(f"the originals need the DRM key with id {key_id.hex()}; {advice}")

    def _read_if_changed(self) -> None:
        if not self._file:
            return
        status = self._file.stat()
        if (version := (status.st_mtime_ns, status.st_ino, status.st_size)) == self._version:
            return
        if status.st_size > _MOST_BYTES:
            raise UserError(f"{self._file} is larger than {_MOST_BYTES >> 20} MiB, so it is not a file of keys")
        text = text_files.read(self._file, "replace")
        try:
            # Earlier keys are kept, because a pirate who is behind still shows their segments.
            self._by_id = self._by_id | (_from_cpix(text) if text.startswith("<") else _from_lines(text))
        except ValueError as error:
            raise UserError(f"{self._file}: {error}") from None
        self._version = version


def _from_lines(text: str) -> dict[bytes, bytes]:
    keys = {}
    for number, line in enumerate(text.splitlines(), 1):
        if digits := re.sub(r"#.*|[\s-]|0[xX]", "", line):
            # The line is not quoted, because it may hold a key.
            if not re.fullmatch(r"[0-9a-fA-F]{32}:[0-9a-fA-F]{32}", digits):
                raise ValueError(f"line {number} is not KID:KEY, with 32 hexadecimal digits for each")
            keys[bytes.fromhex(digits[:32])] = bytes.fromhex(digits[33:])
    return keys


def _from_cpix(text: str) -> dict[bytes, bytes]:
    """Read DASH-IF's Content Protection Information Exchange format."""
    try:
        root = etree.fromstring(re.sub(r"^<\?xml.*?\?>", "", text), etree.XMLParser(resolve_entities=False))
    except etree.XMLSyntaxError as error:
        raise ValueError(f"line {error.lineno} is not valid XML") from None
    keys = {}
    for entry in root.iter("{*}ContentKey"):
        key_id = UUID(entry.get("kid", "")).bytes
        keys[key_id] = base64.b64decode(entry.findtext(".//{*}PlainValue") or "")
        if len(keys[key_id]) != _KEY_BYTES:
            raise ValueError(f"the key {key_id.hex()} has no PlainValue of 16 bytes; export the keys unencrypted")
    if not keys:
        raise ValueError("it is XML with no ContentKey of CPIX")
    return keys
