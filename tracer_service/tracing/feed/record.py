"""A feed's record: the durable result of tracing its log, from which any replica can answer or resume."""

import math
from dataclasses import asdict, dataclass, field
from enum import IntEnum
from numbers import Real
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
    """`mix` is the share of variant B in an averaged picture. Without a symbol, it gives the nearer one."""

    segment: int
    symbol: int | None = None
    confidence: float = 1.0
    mix: float | None = None

    def __post_init__(self) -> None:
        if self.mix is None:
            return
        if isinstance(self.mix, bool) or not isinstance(self.mix, Real) or not 0 <= self.mix <= 1:
            raise ValueError(f"mix must be a number from 0 to 1, not {self.mix!r:.40}")
        object.__setattr__(self, "mix", float(self.mix))
        if self.symbol is None:
            object.__setattr__(self, "symbol", int(self.mix > 0.5))
            # Neither symbol is nearer to an even mix.
            object.__setattr__(self, "confidence", 0.5 if self.mix == 0.5 else self.confidence)


ERASURE = 2
# One entry for each detection that was not a repeat, in the order of the log. No mix is NaN.
JOURNAL = np.dtype([("segment", "<u4"), ("symbol", "u1"), ("outcome", "u1"), ("confidence", "<f8"), ("mix", "<f8")])
JournalEntry = tuple[int, int, int, float, float]


def stored_symbol(detection: Detection) -> int:
    return ERASURE if detection.symbol is None else detection.symbol


def stored_mix(detection: Detection) -> float:
    return math.nan if detection.mix is None else detection.mix


def journal_entry(detection: Detection, outcome: Outcome) -> JournalEntry:
    return detection.segment, stored_symbol(detection), outcome, detection.confidence, stored_mix(detection)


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
        history.extend(segments, code.biases(segments), scored["symbol"], scored["confidence"], scored["mix"])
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
