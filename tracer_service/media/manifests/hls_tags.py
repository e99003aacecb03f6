"""One tag of an HLS playlist: reading it however it was written, and writing it in the form that RFC 8216 requires."""

import re
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from itertools import islice

from tracer_service.media.manifests import values

_TAG = re.compile(r"#([A-Z0-9-]*)[ \t]*:?[ \t]*(.*)")
_ATTRIBUTE = re.compile(r'(?<![\w-])([A-Za-z0-9-]++)[ \t]*+=[ \t]*+("[^"]*+"?|[^,]*+)')
_MOST_ATTRIBUTES = 100
_CONTROL_CODES = re.compile(r"[\x00-\x1f\x7f-\x9f\u2028\u2029]")
_FULL_DATE = re.compile(r"\d{4}-\d\d-\d\dT\d\d:\d\d:\d\d(\.\d+)?(Z|[+-]\d\d:\d\d)?")
# Takes a value without its quotes. Returns its valid form, or None if it has no meaning.
_Form = Callable[[str], str | None]


def _integer(text: str) -> str | None:
    return None if (value := values.integer(text)) is None else str(value)


def _decimal(text: str) -> str | None:
    return None if (value := values.number(text)) is None else f"{abs(value):f}"


def _signed(text: str) -> str | None:
    return None if (value := values.number(text, -1e12)) is None else f"{value:f}"


def _quoted(text: str) -> str:
    return f'"{text}"'


def _date(text: str) -> str | None:
    if not (value := values.date(text)):
        return None
    return _quoted(text if _FULL_DATE.fullmatch(text) else value.isoformat(timespec="milliseconds"))


def _resolution(text: str) -> str | None:
    found = re.match(r"([0-9]{1,9}) ?[xX*] ?([0-9]{1,9})", text)
    return found and f"{found[1]}x{found[2]}"


def _iv(text: str) -> str | None:
    found = re.match(r"0[xX]([0-9a-fA-F]{1,32})|([0-9a-fA-F]{32})", text)
    return found and f"0x{found[1] or found[2]:0>32}"


def _one_of(words: str) -> _Form:
    return lambda text: text.upper() if text.upper() in words.split() else None


_YES_OR_NO = _one_of("YES NO")
_NAMES_BY_FORM: dict[str, _Form] = {
    "BANDWIDTH AVERAGE-BANDWIDTH PROGRAM-ID BIT-DEPTH SAMPLE-RATE": _integer,
    "FRAME-RATE SCORE DURATION PLANNED-DURATION PART-TARGET": _decimal,
    "TIME-OFFSET": _signed,
    "START-DATE END-DATE": _date,
    "RESOLUTION": _resolution,
    "IV": _iv,
    "DEFAULT AUTOSELECT FORCED PRECISE INDEPENDENT": _YES_OR_NO,
    "END-ON-NEXT": _one_of("YES"),
    "TYPE": _one_of("AUDIO VIDEO SUBTITLES CLOSED-CAPTIONS"),
    "METHOD": _one_of("NONE AES-128 AES-256 AES-256-CTR SAMPLE-AES SAMPLE-AES-CTR SAMPLE-AES-CENC ISO-23001-7"),
    "HDCP-LEVEL": _one_of("TYPE-0 TYPE-1 NONE"),
    "VIDEO-RANGE": _one_of("SDR HLG PQ"),
    "CLOSED-CAPTIONS": lambda text: "NONE" if text.upper() == "NONE" else _quoted(text),
    "URI BYTERANGE KEYFORMAT KEYFORMATVERSIONS ID CLASS CODECS AUDIO VIDEO SUBTITLES GROUP-ID NAME LANGUAGE": _quoted,
    "ASSOC-LANGUAGE INSTREAM-ID CHARACTERISTICS CHANNELS DATA-ID VALUE IMPORT QUERYPARAM SERVER-URI": _quoted,
}
_ATTRIBUTE_FORMS = {name: form for names, form in _NAMES_BY_FORM.items() for name in names.split()}
_VALUE_FORMS: dict[str, _Form] = {
    "EXT-X-VERSION": lambda text: str(values.integer(text, 1, 99) or "") or None,
    "EXT-X-PLAYLIST-TYPE": _one_of("EVENT VOD"),
    "EXT-X-ALLOW-CACHE": _YES_OR_NO,
}
_WITHOUT_VALUE = ("EXTM3U", "EXT-X-INDEPENDENT-SEGMENTS", "EXT-X-GAP")
# The tags that have attributes, each with those that it is useless without.
_REQUIRED = {
    "EXT-X-START": {"TIME-OFFSET"},
    "EXT-X-KEY": {"METHOD"},
    "EXT-X-DATERANGE": {"ID"},
    "EXT-X-DEFINE": set(),
    "EXT-X-MEDIA": {"TYPE", "GROUP-ID"},
    "EXT-X-STREAM-INF": set(),
    "EXT-X-SESSION-DATA": {"DATA-ID"},
    "EXT-X-CONTENT-STEERING": {"SERVER-URI"},
}


@dataclass(frozen=True)
class Tag:
    name: str
    value: str

    @classmethod
    def read(cls, line: str) -> "Tag":
        found = _TAG.match(_CONTROL_CODES.sub(" ", line).rstrip())
        assert found, "a tag starts with #"
        return cls(found[1], found[2])

    @cached_property
    def attributes(self) -> dict[str, str]:
        """Each attribute in its valid form, with its quotes. One that cannot be read is left out."""
        valid: dict[str, str] = {}
        for found in islice(_ATTRIBUTE.finditer(self.value), _MOST_ATTRIBUTES):
            name, written = found[1].upper(), found[2].rstrip()
            text = written.replace('"', "")
            if name in _ATTRIBUTE_FORMS:
                value = _ATTRIBUTE_FORMS[name](text)
            else:
                value = _quoted(text) if '"' in written or " " in written else text
            if value:
                valid.setdefault(name, value)
        return valid

    def get(self, name: str) -> str:
        """Return an attribute without its quotes, or an empty string."""
        return self.attributes.get(name, "").strip('"')

    def line(self, **changes: object) -> str | None:
        """Return the tag in its valid form, or None if too little of it can be read.

        `changes` replace attributes, and None removes one. A tag that we do not know is returned as it is.
        """
        if self.name in _VALUE_FORMS:
            return (value := _VALUE_FORMS[self.name](self.value.strip('"'))) and f"#{self.name}:{value}"
        if self.name not in _REQUIRED:
            return f"#{self.name}:{self.value}" if self.value and self.name not in _WITHOUT_VALUE else f"#{self.name}"
        attributes = {name: value for name, value in (self.attributes | changes).items() if value is not None}
        if not attributes or _REQUIRED[self.name] - attributes.keys():
            return None
        return f"#{self.name}:" + ",".join(f"{name}={value}" for name, value in attributes.items())
