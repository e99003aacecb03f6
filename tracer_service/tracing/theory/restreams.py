"""Random models of two attacks that no θ describes, turns and averaging, for the planner and the simulator."""

from collections.abc import Sequence
from random import Random


class Rota:
    """Accounts that take turns on air: of random length in random order, or of exact length in rotation.

    `shares` makes some accounts' turns longer than others', and repeats if there are more accounts.
    """

    def __init__(self, turn: float, rotation: bool = False, shares: Sequence[float] = (1.0,)) -> None:
        self._turns = [max(turn * share * len(shares) / sum(shares), 1.0) for share in shares]
        self._rotation = rotation
        self._on_air, self._left = -1, 0.0

    def on_air(self, accounts: Sequence[int], random: Random) -> int:
        """Who supplies the next segment."""
        over = self._left < 1 if self._rotation else random.random() < 1 / self._turn(self._on_air)
        if over or self._on_air not in accounts:
            others = [account for account in accounts if account != self._on_air] or accounts
            later = [account for account in others if account > self._on_air] or others
            self._on_air = later[0] if self._rotation else random.choice(others)
            self._left = self._left % 1 + self._turn(self._on_air)
        self._left -= 1
        return self._on_air

    def _turn(self, account: int) -> float:
        return self._turns[account % len(self._turns)]


def read_shares(shares: Sequence[float], noise: float, scale: float, random: Random) -> list[float]:
    """A detector's reading of each variant's share of a picture: noise is added, then it is scaled and clipped."""
    even = 1 / len(shares)

    def read(share: float) -> float:
        return min(max(even + scale * (random.gauss(share, noise) - even), 0.0), 1.0)

    # Two shares are one measurement.
    return [1 - (mix := read(shares[1])), mix] if len(shares) == 2 else [*map(read, shares)]


def swapped_order(variants: int) -> list[int]:
    """What a detector reports for each variant if it has them in reverse order."""
    return [*reversed(range(variants))]
