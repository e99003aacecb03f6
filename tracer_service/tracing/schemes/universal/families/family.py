"""A family is one attack at any coalition size. A model is a family at one size."""

from collections.abc import Callable
from dataclasses import dataclass

from tracer_service.tracing.kernels.arrays import Floats
from tracer_service.tracing.theory.biases import Biases

# Scores for similar sizes grow at nearly the same rate, so only these sizes are modelled.
SIZES = (1, 2, 3, 4, 6, 8, 10, 14, 20, 28, 40, 56, 80, 112, 160, 200)


@dataclass(frozen=True)
class Family:
    name: str
    # θ for a coalition of this size: the chance that it shows a 1 when 0, 1, ... of its members hold one.
    theta: Callable[[int, Biases], Floats]
    # The mixture's relative weight for a coalition of this size. Zero leaves that size out.
    weight: Callable[[int], float]
    # The sizes that get one of revision 1's lanes, as shares of max_colluders.
    lanes: tuple[float, ...]


@dataclass(frozen=True)
class Model:
    family: Family
    # The pirates who are not yet caught, including the suspect. Caught pirates who were active are added to this.
    size: int
