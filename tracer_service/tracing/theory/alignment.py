"""How a detector's numbers and symbols lie against the stream's."""

from dataclasses import dataclass

# Offsets are sought up to this far either way.
REACH = 1000


@dataclass(frozen=True)
class Alignment:
    # The reported number less the true one.
    offset: int = 0
    # Whether A is reported as B, and B as A.
    swapped: bool = False


IN_STEP = Alignment()
