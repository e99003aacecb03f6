"""Milestones: what happened in a feed besides its readings.

A step is a count of scored segments. A milestone at step s took effect after the first s of them.
"""

from dataclasses import asdict, dataclass
from typing import Any


@dataclass(frozen=True)
class Basis:
    """What a test of one user leans on besides their own symbols."""

    # (row, step at which they stopped contributing or None) for each user conditioned on.
    witnesses: tuple[tuple[int, int | None], ...] = ()
    # How many accusations came before this test began, and the step of the last of them.
    epoch: int = 0
    since: int = 0

    def within(self, first: int) -> "Basis":
        """For the steps from `first`, in which users who had stopped before play no part."""
        if not first:
            return self
        kept = tuple((row, until) for row, until in self.witnesses if until is None or until > first)
        return Basis(kept, self.epoch, self.since)


@dataclass(frozen=True)
class Finding:
    """A user crossed the boundary."""

    row: int
    step: int
    segment: int
    score: float
    threshold: float
    start: int
    basis: Basis
    # The correction whose test convicted, or 0. `segment` is the true one; `start` and `basis` count its steps.
    correction: int = 0
    # How many of the latest steps convicted, or None for all that the test had.
    stretch: int | None = None


@dataclass(frozen=True)
class CutOff:
    """A user stopped receiving the stream; unscored segments up to `tainted_through` are discarded."""

    row: int
    step: int
    tainted_through: int


@dataclass(frozen=True)
class Reinstatement:
    """A user receives the stream again. If `fresh`, their evidence so far is set aside."""

    row: int
    step: int
    fresh: bool


@dataclass(frozen=True)
class SetAside:
    """From this step on, segments up to `through` do not count for or against a pardoned user."""

    row: int
    step: int
    through: int
    # The part of `through` that detections vouch for. The rest is the head's word, and may be corrected.
    detected: int


@dataclass(frozen=True)
class TaintLifted:
    """The head was corrected, so the taint ends sooner than a cut-off said."""

    step: int
    tainted_through: int


@dataclass(frozen=True)
class Realigned:
    """A correction begins, in place of any earlier one."""

    step: int
    offset: int
    swapped: bool


@dataclass(frozen=True)
class BackInStep:
    """The correction ends."""

    step: int


@dataclass(frozen=True)
class Changed:
    """An operator changed these of the event's settings."""

    step: int
    settings: dict[str, Any]


@dataclass(frozen=True)
class Promoted:
    """The feed gets fresh lanes for every user, in place of any it had."""

    step: int


@dataclass(frozen=True)
class Demoted:
    """The feed has no need of lanes as of this step."""

    step: int


@dataclass(frozen=True)
class NewChapter:
    """From now on, no test looks back past the step `horizon`."""

    step: int
    horizon: int


Milestone = (
    Finding
    | CutOff
    | Reinstatement
    | SetAside
    | TaintLifted
    | Realigned
    | BackInStep
    | Changed
    | Promoted
    | Demoted
    | NewChapter
)
_KINDS: dict[str, type[Milestone]] = {
    "finding": Finding,
    "cut-off": CutOff,
    "reinstatement": Reinstatement,
    "set-aside": SetAside,
    "taint-lifted": TaintLifted,
    "realigned": Realigned,
    "back-in-step": BackInStep,
    "changed": Changed,
    "promoted": Promoted,
    "demoted": Demoted,
    "chapter": NewChapter,
}
_NAMES = {kind: name for name, kind in _KINDS.items()}


def milestone_to_dict(milestone: Milestone) -> dict[str, Any]:
    return {"kind": _NAMES[type(milestone)], **asdict(milestone)}


def milestone_from_dict(stored: dict[str, Any]) -> Milestone:
    values = {name: value for name, value in stored.items() if name != "kind"}
    if basis := values.get("basis"):
        values["basis"] = Basis(**basis | {"witnesses": tuple(map(tuple, basis["witnesses"]))})
    return _KINDS[stored["kind"]](**values)
