"""A description of the pirates and of the detector that watches them."""

from dataclasses import dataclass

ATTACKS = ("interleaving", "all-1", "all-0", "majority", "minority", "coin-flip", "scapegoat", "worst-case")
DETECTORS = ("plain", "soft", "overconfident", "backwards", "noise", "constant")


@dataclass(frozen=True)
class Scenario:
    pirates: int = 5
    attack: str = "interleaving"
    # Replaces `attack`: the chance of showing a 1 when 0, 1, ... of the pirates hold a 1.
    theta: tuple[float, ...] | None = None
    # From segment `switch_at` on, the pirates use this attack instead.
    switch_to: str | None = None
    switch_at: int = 0
    # So many of the pirates keep out of the restream until segment `join_at`.
    late: int = 0
    join_at: int = 0
    # Fresh accounts, one of which is swapped in at each disconnect.
    spares: int = 0
    delay: int = 0
    detector: str = "plain"
    error_rate: float = 0.0
    erasure_rate: float = 0.0
    max_segments: int = 100_000

    def __post_init__(self) -> None:
        for attack in (self.attack, self.switch_to or self.attack):
            _require(attack in ATTACKS, f"attack must be one of {', '.join(ATTACKS)}, not {attack!r}")
        _require(self.detector in DETECTORS, f"detector must be one of {', '.join(DETECTORS)}")
        _require(1 <= self.pirates <= 200, "pirates must be from 1 to 200")
        _require(0 <= self.late <= self.pirates, "late must be from 0 to the number of pirates")
        _require(0 <= self.error_rate <= 0.5, "the error rate must be from 0 to 0.5")
        _require(0 <= self.erasure_rate <= 1, "the erasure rate must be from 0 to 1")
        _require(min(self.delay, self.spares, self.join_at, self.switch_at) >= 0, "counts cannot be negative")
        _require(self.max_segments >= 1, "max segments must be at least 1")
        if self.theta is not None:
            _require(
                len(self.theta) == self.pirates + 1, f"theta needs pirates + 1 = {self.pirates + 1} entries"
            )
            _require(all(0 <= chance <= 1 for chance in self.theta), "theta holds chances, from 0 to 1")

    @property
    def accounts(self) -> int:
        return self.pirates + self.spares


def _require(condition: bool, problem: str) -> None:
    if not condition:
        raise ValueError(problem)
