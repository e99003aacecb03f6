"""What a detector read in one segment."""

from collections.abc import Sequence
from dataclasses import dataclass
from numbers import Real
from typing import Any

from tracer_service.errors import UserError
from tracer_service.tracing.settings import MAX_VARIANTS

# Shares are rounded to this many parts, so that they are stored exactly in 16 bits.
_SHARE_PARTS = 1024


@dataclass(frozen=True, slots=True)
class Detection:
    """One detection. A `symbol` of None is an erasure: the segment could not be read.

    `mix` is the share of variant B in an averaged picture. If only a mix is given, the nearer symbol is filled in.
    With more than two variants, `shares` takes its place, and has each variant's share.
    """

    segment: int
    symbol: int | None = None
    confidence: float = 1.0
    mix: float | None = None
    shares: Sequence[float] | None = None

    def __post_init__(self) -> None:
        if self.shares is not None:
            self._take_shares(self.shares)
        if self.mix is None:
            return
        if not _is_share(self.mix):
            raise UserError(f"mix must be a number from 0 to 1, not {self.mix!r:.40}")
        object.__setattr__(self, "mix", float(self.mix))
        if self.symbol is None:
            object.__setattr__(self, "symbol", int(self.mix > 0.5))
            # A mix of exactly 0.5 favours neither symbol, and a confidence of 0.5 says so.
            object.__setattr__(self, "confidence", 0.5 if self.mix == 0.5 else self.confidence)

    def check(self, variants: int) -> None:
        """Raise unless the detection fits an event with this many variants."""
        if self.symbol is not None and self.symbol not in range(variants):
            raise UserError(f"symbol must be from 0 to {variants - 1}, because the event has {variants} variants")
        if (given := len(self.shares) if self.shares else variants if self.mix is None else 2) != variants:
            raise UserError(f"the event has {variants} variants, so give {variants} shares, not a mix of {given}")

    def _take_shares(self, shares: object) -> None:
        if not isinstance(shares, list | tuple) or not 2 <= len(shares) <= MAX_VARIANTS:
            raise UserError(f"shares must be a list with a number for each variant, not {shares!r:.40}")
        if not all(map(_is_share, shares)):
            raise UserError(f"each of the shares must be a number from 0 to 1, not {shares!r:.60}")
        if self.mix is not None:
            raise UserError("give a mix or shares, not both")
        if len(shares) == 2:
            object.__setattr__(self, "mix", shares[1])
            object.__setattr__(self, "shares", None)
            return
        object.__setattr__(self, "shares", tuple(round(each * _SHARE_PARTS) / _SHARE_PARTS for each in shares))
        if self.symbol is None:
            object.__setattr__(self, "symbol", shares.index(max(shares)))
            object.__setattr__(self, "confidence", 0.5 if min(shares) == max(shares) else self.confidence)


def _is_share(value: Any) -> bool:
    is_number: bool = isinstance(value, Real) and not isinstance(value, bool)
    return is_number and bool(0 <= value <= 1)
