"""Interpreting the differences between two accounts' segments. No I/O."""

from collections.abc import Mapping, Sequence

# With this many matching differences and segments, a shifted stream passes the check less than once in 10,000 times.
ENOUGH_DIFFERENCES, ENOUGH_SEGMENTS = 6, 20
# After a mismatch, compare this many segments, so that the size of any shift can be found.
SEGMENTS_TO_EXPLAIN = 48
MAX_SHIFT = 1000
_SEGMENTS_FOR_A_SHIFT = 20


def is_settled(seen: Mapping[int, bool], expected: Mapping[int, bool]) -> bool:
    """Return whether enough segments have been compared.

    Both arguments map a segment's number to whether the accounts' copies differ.
    """
    if sum(expected[segment] for segment in seen) < ENOUGH_DIFFERENCES:
        return False
    agree = all(expected[segment] == differ for segment, differ in seen.items())
    return len(seen) >= (SEGMENTS_TO_EXPLAIN if any(seen.values()) and not agree else ENOUGH_SEGMENTS)


def shifts(seen: Mapping[int, bool], differences: Sequence[bool], first: int) -> list[int]:
    """Return every shift at which `seen` matches `differences`, which starts at segment `first`."""
    if len(seen) < _SEGMENTS_FOR_A_SHIFT:
        return []
    low, high = min(seen), max(seen)
    return [
        shift
        for shift in range(first - low, first + len(differences) - high)
        if all(differences[segment + shift - first] == differ for segment, differ in seen.items())
    ]
