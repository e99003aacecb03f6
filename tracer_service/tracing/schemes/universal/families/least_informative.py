"""Pirates who leak as little as they can. Betting on them puts a floor under the speed against any attack."""

from tracer_service.tracing.schemes.universal.families.family import SIZES, Family
from tracer_service.tracing.theory import channels

LEAST_INFORMATIVE = Family(
    "least-informative",
    theta=channels.least_informative,
    # Up to two pirates, this is interleaving.
    weight=lambda size: 0.3 * (size > 2 and size in SIZES),
    lanes=(0.5, 1, 2),
)
