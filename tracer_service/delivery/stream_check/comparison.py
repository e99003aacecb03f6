"""What it means that two accounts' segments differ where they do. No I/O."""

from collections.abc import Mapping, Sequence

# With so many differences in the right places, a stream that is shifted passes less than once in 10,000 times.
ENOUGH_DIFFERENCES, ENOUGH_SEGMENTS = 6, 20
# It takes more to say by how much it is shifted.
SEGMENTS_TO_EXPLAIN = 48
MAX_SHIFT = 1000
_SEGMENTS_FOR_A_SHIFT = 20


def is_settled(seen: Mapping[int, bool], expected: Mapping[int, bool]) -> bool:
    """Both map a segment's number to whether the accounts' copies differ."""
    if sum(expected[segment] for segment in seen) < ENOUGH_DIFFERENCES:
        return False
    agree = all(expected[segment] == differ for segment, differ in seen.items())
    return len(seen) >= (SEGMENTS_TO_EXPLAIN if any(seen.values()) and not agree else ENOUGH_SEGMENTS)


def shifts(seen: Mapping[int, bool], differences: Sequence[bool], first: int) -> list[int]:
    """Every amount by which `seen` fits the `differences` of the segments from `first` on."""
    if len(seen) < _SEGMENTS_FOR_A_SHIFT:
        return []
    low, high = min(seen), max(seen)
    return [
        shift
        for shift in range(first - low, first + len(differences) - high)
        if all(differences[segment + shift - first] == differ for segment, differ in seen.items())
    ]
