"""How a detector's segment numbers and symbols differ from the stream's true ones."""

from dataclasses import dataclass
from typing import Any

import numpy as np

# The signal search tries offsets up to this size in both directions.
REACH = 1000


@dataclass(frozen=True)
class Alignment:
    # The reported segment number minus the true one.
    offset: int = 0
    # Whether A is reported as B, and B as A. With more variants, a swap is a string of digits: the true symbol for each
    # reported one.
    swapped: bool | str = False

    def order(self, variants: int) -> list[int]:
        return [*map(int, "10" if self.swapped is True else self.swapped or range(variants))]

    def true_symbols(self, reported: Any) -> Any:
        return np.array(self.order(0), np.uint8)[reported] if self.swapped else reported

    def true_mixes(self, reported: Any) -> Any:
        if isinstance(self.swapped, bool):
            return 1 - reported if self.swapped else reported
        return np.take(reported, np.argsort(self.order(0)), axis=-1) if np.ndim(reported) else reported


IN_STEP = Alignment()
