"""A feed's record: the durable result of tracing its log, from which any replica can answer or resume."""

from dataclasses import asdict, dataclass, field
from enum import IntEnum
from typing import Any

import numpy as np

from tracer_service.tracing.code.keyed import Code
from tracer_service.tracing.history import Basis, CutOff, Finding, History, Mark, Reinstatement, SetAside, TaintLifted
from tracer_service.tracing.kernels.arrays import Array


class Outcome(IntEnum):
    """What became of a detection. The numbers are stored."""

    SCORED = 0
    TAINTED = 1
    ERASED = 2
    UNUSED = 3  # it came after the last segment of a fixed-length test
    DUPLICATE = 4
    CONFLICT = 5

    @property
    def is_repeat(self) -> bool:
        return self >= Outcome.DUPLICATE


@dataclass(frozen=True, slots=True)
class Detection:
    segment: int
    symbol: int | None
    confidence: float = 1.0


ERASURE = 2
# One entry for each detection that was not a repeat, in the order of the log.
JOURNAL = np.dtype([("segment", "<u4"), ("symbol", "u1"), ("outcome", "u1"), ("confidence", "<f8")])


def stored_symbol(detection: Detection) -> int:
    return ERASURE if detection.symbol is None else detection.symbol


def journal_entry(detection: Detection, outcome: Outcome) -> tuple[int, int, int, float]:
    return detection.segment, stored_symbol(detection), outcome, detection.confidence


@dataclass(frozen=True)
class Record:
    journal: Array = field(default_factory=lambda: np.empty(0, JOURNAL))
    marks: tuple[Mark, ...] = ()

    def having(self, outcome: Outcome) -> Array:
        entries: Array = self.journal[self.journal["outcome"] == outcome]
        return entries

    def history(self, code: Code, steps: int | None = None, marks: int | None = None) -> History:
        """The history in full, or as it was after so many steps and marks."""
        scored = self.having(Outcome.SCORED)[:steps]
        segments = scored["segment"].astype(np.int64)
        history = History()
        history.extend(segments, code.biases(segments), scored["symbol"], scored["confidence"])
        for mark in self.marks[:marks]:
            history.apply(mark)
        return history


_KINDS: dict[str, type[Mark]] = {
    "finding": Finding,
    "cut-off": CutOff,
    "reinstatement": Reinstatement,
    "set-aside": SetAside,
    "taint-lifted": TaintLifted,
}


def mark_to_dict(mark: Mark) -> dict[str, Any]:
    return {"kind": next(name for name, kind in _KINDS.items() if isinstance(mark, kind)), **asdict(mark)}


def mark_from_dict(stored: dict[str, Any]) -> Mark:
    values = {name: value for name, value in stored.items() if name != "kind"}
    if basis := values.get("basis"):
        values["basis"] = Basis(**basis | {"witnesses": tuple(map(tuple, basis["witnesses"]))})
    return _KINDS[stored["kind"]](**values)
