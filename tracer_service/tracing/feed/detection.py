"""What a detector read in one segment."""

from dataclasses import dataclass
from numbers import Real

from tracer_service.errors import UserError


@dataclass(frozen=True, slots=True)
class Detection:
    """One detection. A `symbol` of None is an erasure: the segment could not be read.

    `mix` is the share of variant B in an averaged picture. If only a mix is given, the nearer symbol is filled in.
    """

    segment: int
    symbol: int | None = None
    confidence: float = 1.0
    mix: float | None = None

    def __post_init__(self) -> None:
        if self.mix is None:
            return
        if isinstance(self.mix, bool) or not isinstance(self.mix, Real) or not 0 <= self.mix <= 1:
            raise UserError(f"mix must be a number from 0 to 1, not {self.mix!r:.40}")
        object.__setattr__(self, "mix", float(self.mix))
        if self.symbol is None:
            object.__setattr__(self, "symbol", int(self.mix > 0.5))
            # A mix of exactly 0.5 favours neither symbol, and a confidence of 0.5 says so.
            object.__setattr__(self, "confidence", 0.5 if self.mix == 0.5 else self.confidence)
