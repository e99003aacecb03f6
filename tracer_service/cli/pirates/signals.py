"""Describing a feed's signal in words."""

from collections.abc import Mapping
from typing import Any

Signal = Mapping[str, Any]


def fault(signal: Signal) -> str:
    """Describe how the detector is out of step. Return "" if it is not."""
    offset = signal["offset"] and f"offset {signal['offset']:+,}"
    return ", ".join(filter(None, (offset, signal["swapped"] and "A and B swapped")))


def in_brief(signal: Signal | None) -> str | None:
    if signal is None:
        return None
    return f"{signal['state']} ({fault(signal)})" if fault(signal) else str(signal["state"])


def trouble(signal: Signal | None, corrects: bool) -> str | None:
    """Return a warning about the feed, worded to follow "feed NAME", or None."""
    if signal and signal["state"] == "absent":
        return "has no signal. It may show another channel or an unmarked stream; it is still being scored."
    if not signal or not fault(signal):
        return None
    if corrects:
        return (
            f"is read out of step ({fault(signal)}). The service corrects that; you should still repair the detector."
        )
    return f"is read out of step ({fault(signal)}). Nobody can be caught until the detector is repaired."
