"""A feed's record: the durable result of tracing its log, from which any replica can answer or resume."""

import math
from dataclasses import asdict, dataclass, field
from enum import IntEnum
from numbers import Real
from typing import Any

import numpy as np

from tracer_service.tracing.code.keyed import Code
from tracer_service.tracing.history import (
    BackInStep,
    Basis,
    CutOff,
    Finding,
    History,
    Mark,
    Realigned,
    Reinstatement,
    SetAside,
    TaintLifted,
)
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
# One entry for each detection, as reported and in the order of the log, but for the repeats that said nothing new.
# No mix is NaN. An entry is `corrected_only` if a correction scored what the test as reported could not.
JOURNAL = np.dtype(
    {
        "names": ["segment", "symbol", "outcome", "confidence", "mix", "corrected_only"],
        "formats": ["<u4", "u1", "u1", "<f8", "<f8", "?"],
    }
)
JournalEntry = tuple[int, int, int, float, float, bool]


def stored_symbol(detection: Detection) -> int:
    return ERASURE if detection.symbol is None else detection.symbol


def journal_entry(detection: Detection, outcome: Outcome, corrected_only: bool) -> JournalEntry:
    mix = math.nan if detection.mix is None else detection.mix
    return detection.segment, stored_symbol(detection), outcome, detection.confidence, mix, corrected_only


@dataclass(frozen=True)
class Record:
    journal: Array = field(default_factory=lambda: np.empty(0, JOURNAL))
    marks: tuple[Mark, ...] = ()

    def having(self, outcome: Outcome) -> Array:
        entries: Array = self.journal[self.journal["outcome"] == outcome]
        return entries

    def history(self, code: Code, steps: int | None = None, marks: int | None = None) -> History:
        """The history in full, or as it was after so many steps and marks."""
        scored, history = self.having(Outcome.SCORED)[:steps], History()
        history.extend(code, scored, scored["corrected_only"])
        for mark in self.marks[:marks]:
            if isinstance(mark, Realigned | BackInStep):
                _fill(history.correction, code, scored[: mark.step])
            history.apply(mark)
        _fill(history.correction, code, scored)
        return history


def _fill(correction: History | None, code: Code, scored: Array) -> None:
    if correction is not None:
        correction.extend(code, scored[correction.first :], blank=False)


_KINDS: dict[str, type[Mark]] = {
    "finding": Finding,
    "cut-off": CutOff,
    "reinstatement": Reinstatement,
    "set-aside": SetAside,
    "taint-lifted": TaintLifted,
    "realigned": Realigned,
    "back-in-step": BackInStep,
}


def mark_to_dict(mark: Mark) -> dict[str, Any]:
    return {"kind": next(name for name, kind in _KINDS.items() if isinstance(mark, kind)), **asdict(mark)}


def mark_from_dict(stored: dict[str, Any]) -> Mark:
    values = {name: value for name, value in stored.items() if name != "kind"}
    if basis := values.get("basis"):
        values["basis"] = Basis(**basis | {"witnesses": tuple(map(tuple, basis["witnesses"]))})
    return _KINDS[stored["kind"]](**values)
