"""How a detector's segment numbers and symbols differ from the stream's true ones."""

from dataclasses import dataclass

# The signal search tries offsets up to this size in both directions.
REACH = 1000


@dataclass(frozen=True)
class Alignment:
    # The reported segment number minus the true one.
    offset: int = 0
    # Whether A is reported as B, and B as A.
    swapped: bool = False


IN_STEP = Alignment()
