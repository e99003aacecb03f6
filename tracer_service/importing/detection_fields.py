"""Converting one table row or JSON object to a detection. Many headings and number formats are accepted."""

import re
from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass
from decimal import Decimal
from functools import lru_cache
from typing import Any

from tracer_service.errors import UserError
from tracer_service.importing import table, text
from tracer_service.protocol.bus import messages, topics
from tracer_service.tracing.feed.detection import Detection

# The accepted headings for each field. If a file has several, the first in the tuple is preferred.
_HEADINGS = {
    "segment": ("segment", "seg", "segmentnumber", "segmentno", "segmentindex", "segmentid"),
    "symbol": ("symbol", "variant", "bit"),
    "confidence": ("confidence", "conf"),
    "mix": ("mix",),
    "shares": ("shares",),
    "feed": ("feed", "feedname", "feedid"),
}
# A detection needs one of these.
READINGS = ("symbol", "mix", "shares")
_EMPTY_VALUES = {"", "null", "none", "na", "n/a", "#n/a", "nan", "-", "?", "\\n"}
_NUMBER = re.compile(r"[+-]?(\d+[.,]?\d*|[.,]\d+)([eE][+-]?\d{1,3})?", re.ASCII)
_GROUPED = re.compile(r"[1-9]\d{0,2}([.,' \xa0\u202f]\d{3})+", re.ASCII)
_MOST_NOTES = 20


@dataclass(frozen=True)
class Reading:
    detection: Detection
    feed: str | None


def has_segment(headings: Collection[str]) -> bool:
    return not set(headings).isdisjoint(_HEADINGS["segment"])


def is_header(headings: Collection[str]) -> bool:
    return has_segment(headings) and not set(headings).isdisjoint(
        name for field in READINGS for name in _HEADINGS[field]
    )


class Fields:
    """Maps one file's columns to the fields of a detection, and reports each unused column once."""

    def __init__(
        self, notify: Callable[[str], None], feed_column: str | None, erase_unsure: bool, variants: int | None
    ) -> None:
        self._variants = variants
        self._notify, self._feed_column, self._erase_unsure = notify, feed_column, erase_unsure
        self._headings = _HEADINGS | ({"feed": (table.heading(feed_column),)} if feed_column else {})
        self._unused: set[str] = set()
        self.columns = lru_cache(maxsize=64)(self._columns)

    def _columns(self, names: tuple[str, ...]) -> dict[str, str]:
        """For each field, find the column in `names` that holds it."""
        chosen: dict[str, str] = {}
        for field, known in self._headings.items():
            found = [name for name in names if table.heading(name) in known]
            found = [name for name in found if table.heading(name) == known[0]] or found
            if len(found) > 1:
                raise UserError(f"there are two columns for the {field}: {found[0]!r:.40} and {found[1]!r:.40}")
            if found:
                chosen[field] = found[0]
        if self._feed_column and "feed" not in chosen:
            raise UserError(f"there is no column {self._feed_column!r}")
        unused = [name for name in names if name and name not in chosen.values() and name not in self._unused]
        if unused and len(self._unused) < _MOST_NOTES:
            self._unused.update(unused)
            advice = "" if "feed" in chosen else "; if one names the feed, give it as --feed-column"
            self._notify(f"note: not used: {', '.join(repr(text.as_western(each)) for each in unused):.300}{advice}")
        return chosen

    def reading(self, entry: Any) -> Reading:
        if not isinstance(entry, Mapping):
            raise UserError(f"expected an object with a segment, not {entry!r:.40}")
        found = {field: entry[name] for field, name in self.columns(tuple(entry)).items()}
        feed = found.pop("feed", None)
        values = {field: _typed(field, value) for field, value in found.items()}
        confidence, is_read = values.get("confidence"), any(values.get(field) is not None for field in READINGS)
        if is_read and type(confidence) in (int, float) and 0 <= values["confidence"] < 0.5:
            if not self._erase_unsure:
                raise UserError(
                    f"a confidence of {confidence} is ambiguous: under 0.5, another symbol would be the likelier. "
                    "--erase-unsure takes such rows as erasures"
                )
            values |= dict.fromkeys(READINGS)
        detection = messages.to_detection(values, variants=self._variants)
        if feed is None or feed == "":
            return Reading(detection, None)
        name = text.as_western(str(feed))
        topics.check_feed_name(name)
        return Reading(detection, name)


def _typed(field: str, value: Any) -> Any:
    if field == "shares" and isinstance(value, str) and _number(value.strip()) is not None:
        # A comma may be a decimal comma, unless the cell is a JSON list.
        value = re.split(r"[\s;|,]+" if "[" in value else r"[\s;|]+", value.strip("[] "))
    if field == "shares" and isinstance(value, list):
        return [_typed("mix", each) for each in value]
    if not isinstance(value, str):
        return float(value) if isinstance(value, Decimal) else value
    cell = text.trimmed(text.as_western(value))
    if field == "segment" and _GROUPED.fullmatch(cell):
        if re.fullmatch(r"\d+[.,]000", cell):
            raise UserError(f"segment {cell} may be {cell[:-4]} or {cell[:-4]}000; save it without separators")
        cell = re.sub(r"\D", "", cell)
    return _share(cell) if field in ("confidence", "mix") else _number(cell)


def _share(cell: str) -> float | str | None:
    number = _number(text.trimmed(cell.removesuffix("%")))
    return float(f"{number / 100:.15g}") if cell.endswith("%") and isinstance(number, float) else number


def _number(cell: str) -> float | str | None:
    """Parse a number with a decimal point or comma. Return other text unchanged, for `to_detection` to check."""
    if cell.casefold() in _EMPTY_VALUES:
        return None
    return float(cell.replace(",", ".")) if _NUMBER.fullmatch(cell) else cell
