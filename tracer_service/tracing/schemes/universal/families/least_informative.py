"""Pirates who leak as little information as possible. This model guarantees a minimum speed against any attack."""

from tracer_service.tracing.schemes.universal.families.family import SIZES, Family
from tracer_service.tracing.theory import channels

LEAST_INFORMATIVE = Family(
    "least-informative",
    theta=channels.least_informative,
    # For one or two pirates this is the same as interleaving, so those sizes are left out.
    weight=lambda size: 0.3 * (size > 2 and size in SIZES),
    lanes=(0.5, 1, 2),
)
