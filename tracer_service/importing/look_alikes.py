"""Finding ids that differ only in case or in how an accent is encoded. Hashes are kept on disk to save memory."""

import tempfile
import unicodedata
from collections.abc import Sequence
from contextlib import ExitStack
from types import TracebackType
from typing import Self

import numpy as np

_PARTS = 64
_RECORD = np.dtype([("folded", "i8"), ("exact", "i8"), ("place", "i8")])


class LookAlikes:
    def __init__(self) -> None:
        self._stack, self._count = ExitStack(), 0
        self._parts = [self._stack.enter_context(tempfile.TemporaryFile()) for _ in range(_PARTS)]  # noqa: SIM115

    def __enter__(self) -> Self:
        return self

    def __exit__(self, kind: type | None, error: BaseException | None, trace: TracebackType | None) -> None:
        self._stack.close()

    def add(self, users: Sequence[str]) -> None:
        records = np.empty(len(users), _RECORD)
        records["folded"] = [hash(unicodedata.normalize("NFC", user.casefold())) for user in users]
        records["exact"], records["place"] = list(map(hash, users)), self._count + np.arange(len(users))
        self._count += len(users)
        parts = records["folded"] % _PARTS
        for number, part in enumerate(self._parts):
            part.write(records[parts == number].tobytes())

    def found(self) -> tuple[int, tuple[int, int] | None]:
        """Return how many ids look like another, and the positions of the first such pair."""
        count, pairs = 0, list[tuple[int, int]]()
        for part in self._parts:
            part.seek(0)
            records = np.frombuffer(part.read(), _RECORD)
            records = records[np.lexsort((records["exact"], records["folded"]))]
            ones, others = records[:-1], records[1:]
            alike = (ones["folded"] == others["folded"]) & (ones["exact"] != others["exact"])
            count += int(alike.sum())
            places = zip(ones["place"][alike].tolist(), others["place"][alike].tolist(), strict=True)
            pairs = sorted([*pairs, *((min(pair), max(pair)) for pair in places)])[:1]
        return count, pairs[0] if pairs else None
