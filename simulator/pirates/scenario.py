"""A description of the pirates and of the detector that watches them."""

from dataclasses import dataclass, field
from typing import Any

from tracer_service.errors import UserError

ATTACKS = (
    "interleaving",
    "all-1",
    "all-0",
    "majority",
    "minority",
    "coin-flip",
    "scapegoat",
    "worst-case",
    "turns",
    "averaging",
)
DETECTORS = (
    "plain",
    "soft",
    "overconfident",
    "backwards",
    "noise",
    "constant",
    "rarest",
    "lying-mix",
    "wandering",
    "steering",
)


def _option(kind: type, default: Any, text: str, among: tuple[str, ...] | None = None) -> Any:
    return field(default=default, metadata={"kind": kind, "text": text, "among": among})


@dataclass(frozen=True)
class Scenario:
    pirates: int = _option(int, 5, "How many accounts collude.")
    attack: str = _option(str, "interleaving", "How the pirates mix their copies.", ATTACKS)
    theta: tuple[float, ...] | None = _option(
        tuple, None, "A custom attack: the chance of showing a 1 when 0, 1, ... of the pirates hold a 1."
    )
    switch_to: str | None = _option(str, None, "The attack used from segment --switch-at on.", ATTACKS)
    switch_at: int = _option(int, 0, "The segment at which the attack changes.")
    late: int = _option(int, 0, "How many of the pirates wait until segment --join-at.")
    join_at: int = _option(int, 0, "The segment at which the late pirates join.")
    spares: int = _option(int, 0, "How many spare accounts there are. One replaces each disconnected account.")
    delay: int = _option(int, 0, "Segments for which a pirate who was cut off still contributes.")
    detector: str = _option(str, "plain", "The detector's behaviour.", DETECTORS)
    error_rate: float = _option(float, 0.0, "Share of symbols misread.")
    erasure_rate: float = _option(float, 0.0, "Share of segments unreadable.")
    max_segments: int = _option(int, 100_000, "Give up after this many segments.")
    turn: float = _option(float, 15.0, "With --attack turns: the mean segments for which an account stays on air.")
    rotation: bool = _option(bool, False, "Each turn lasts exactly --turn segments, and the pirates go in order.")
    shares: tuple[float, ...] | None = _option(tuple, None, "The relative length of each pirate's turns.")
    mix_noise: float = _option(float, 0.1, "With --attack averaging: the standard deviation of the measured mix.")
    mix_scale: float = _option(float, 1.0, "The factor by which the detector shrinks the mix towards equal shares.")
    offset: int = _option(int, 0, "What the detector adds to each segment's number.")
    swapped: bool = _option(bool, False, "The detector has the variants in reverse order.")
    offset_at: int = _option(int, 0, "The segment at which the offset and the swap begin.")

    def __post_init__(self) -> None:
        for attack in (self.attack, self.switch_to or self.attack):
            _require(attack in ATTACKS, f"attack must be one of {', '.join(ATTACKS)}, not {attack!r}")
        _require(self.detector in DETECTORS, f"detector must be one of {', '.join(DETECTORS)}")
        _require(1 <= self.pirates <= 200, "pirates must be from 1 to 200")
        _require(0 <= self.late <= self.pirates, "late must be from 0 to the number of pirates")
        _require(0 <= self.error_rate <= 0.5, "the error rate must be from 0 to 0.5")
        _require(0 <= self.erasure_rate <= 1, "the erasure rate must be from 0 to 1")
        _require(
            min(self.delay, self.spares, self.join_at, self.switch_at, self.offset_at) >= 0, "counts cannot be negative"
        )
        _require(self.max_segments >= 1, "max segments must be at least 1")
        _require(1 <= self.turn <= 10**6, "a turn must last from 1 to 1,000,000 segments")
        _require(0 <= self.mix_noise <= 10, "the mix's noise must be from 0 to 10")
        _require(0 <= self.mix_scale <= 10, "the mix's scale must be from 0 to 10")
        _require(abs(self.offset) <= 10**6, "the offset must be at most 1,000,000 either way")
        if self.shares is not None:
            _require(len(self.shares) == self.pirates, f"shares needs an entry for each of {self.pirates} pirates")
            _require(all(0 < share <= 10**6 for share in self.shares), "a share must be above 0, and at most 1,000,000")
        if self.theta is not None:
            _require(len(self.theta) == self.pirates + 1, f"theta needs pirates + 1 = {self.pirates + 1} entries")
            _require(all(0 <= chance <= 1 for chance in self.theta), "theta holds chances, from 0 to 1")

    @property
    def accounts(self) -> int:
        return self.pirates + self.spares


def _require(condition: bool, problem: str) -> None:
    if not condition:
        raise UserError(problem)
