"""Wording that the programs' messages share."""

from collections.abc import Iterable


def series(items: Iterable[object]) -> str:
    """Return "a", "a and b" or "a, b and c"."""
    names = [str(each) for each in items]
    return " and ".join(filter(None, [", ".join(names[:-1]), *names[-1:]]))
