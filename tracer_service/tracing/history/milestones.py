"""Milestones: everything that happens in a feed other than a detection.

docs/background/architecture.md has an overview.

A step is one scored segment. A milestone with `step` s took effect after the first s steps. The field names are stored.
"""

from dataclasses import asdict, dataclass
from typing import Any


@dataclass(frozen=True)
class Basis:
    """What a user's test is conditioned on, besides the user's own symbols."""

    # For each user conditioned on: their row, and the step at which they stopped contributing or None.
    witnesses: tuple[tuple[int, int | None], ...] = ()
    # The number of findings before this test began, and the step of the latest of them.
    epoch: int = 0
    since: int = 0

    def within(self, first: int) -> "Basis":
        """The basis for the steps from `first` on. It omits users who had stopped contributing by then."""
        if not first:
            return self
        kept = tuple((row, until) for row, until in self.witnesses if until is None or until > first)
        return Basis(kept, self.epoch, self.since)


@dataclass(frozen=True)
class Finding:
    """A user's score reached the threshold, so this feed accuses them."""

    row: int
    step: int
    segment: int
    score: float
    threshold: float
    start: int
    basis: Basis
    # The number of the correction that convicted, or 0 for the main test. `start` and `basis` use that test's step
    # numbers, while `step` uses the feed's. `segment` is the true segment number.
    correction: int = 0
    # How many of the latest steps the verdict rests on, or None for all the test's steps.
    stretch: int | None = None


@dataclass(frozen=True)
class CutOff:
    """A user was disconnected. Detections of segments up to `tainted_through` are discarded from now on."""

    row: int
    step: int
    tainted_through: int


@dataclass(frozen=True)
class Reinstatement:
    """A user receives the stream again. If `fresh`, this is a pardon, and their test restarts at this step."""

    row: int
    step: int
    fresh: bool


@dataclass(frozen=True)
class SetAside:
    """From this step on, segments up to `through` do not count for or against a pardoned user."""

    row: int
    step: int
    through: int
    # How far the detections had got. If `through` is higher, it came from the head, and is lowered if the head is.
    detected: int


@dataclass(frozen=True)
class TaintLifted:
    """The head was lowered, so the taint ends at an earlier segment than a CutOff said."""

    step: int
    tainted_through: int


@dataclass(frozen=True)
class Realigned:
    """A correction begins under this alignment, and replaces any current one."""

    step: int
    offset: int
    swapped: bool | str


@dataclass(frozen=True)
class BackInStep:
    """The detector is aligned again, so the correction ends."""

    step: int


@dataclass(frozen=True)
class Changed:
    """An operator changed the event's settings to these values."""

    step: int
    settings: dict[str, Any]


@dataclass(frozen=True)
class Promoted:
    """The feed gets new lanes for every user. They replace any that it had."""

    step: int


@dataclass(frozen=True)
class Demoted:
    """The feed returns to lone mode or, if it is in lone mode already, restarts its wait for promotion."""

    step: int


@dataclass(frozen=True)
class NewChapter:
    """A chapter of the record begins. From now on, no test uses steps before `horizon`."""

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
