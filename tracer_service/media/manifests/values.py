"""Reading a manifest's numbers and dates as players do: take what can be read from the start, and ignore the rest."""

import re
from datetime import datetime
from decimal import Decimal

_NUMBER = re.compile(r'[\s"]*+([+-]?(?:\d{1,30}+(?:\.\d{0,30})?|\.\d{1,30})(?:[eE][+-]?\d{1,2}(?!\d))?)', re.ASCII)
_DATE = re.compile(
    r'[\s"]*+([12]\d{3}-?\d\d-?\d\d(?:[T ]\d\d(?::?\d\d){1,2}(?:[.,]\d{1,12})?)?) ?(Z|UTC|GMT|[+-]\d\d(?::?\d\d)?)?',
    re.ASCII | re.IGNORECASE,
)
# The largest number that HLS and DASH allow.
_LARGEST = (1 << 64) - 1


def number(text: str | None, least: float = 0, most: float = _LARGEST) -> Decimal | None:
    """Return the number that `text` starts with, or None if there is none in the range."""
    found = _NUMBER.match(text or "")
    return value if found and least <= (value := Decimal(found[1])) <= most else None


def integer(text: str | None, least: float = 0, most: float = _LARGEST) -> int | None:
    return None if (value := number(text, least, most)) is None else int(value)


def date(text: str | None) -> datetime | None:
    """Return the date and time that `text` starts with, or None. It has a time zone only if `text` gives one."""
    if not (found := _DATE.match(text or "")):
        return None
    zone = "Z" if (found[2] or "").isalpha() else found[2] or ""
    try:
        return datetime.fromisoformat(found[1].upper() + zone)
    except ValueError:
        return None
