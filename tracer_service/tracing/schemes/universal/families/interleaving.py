"""Pirates who show a random member's copy in each segment. Size 1 is a lone restreamer."""

from tracer_service.tracing.schemes.universal.families.family import SIZES, Family
from tracer_service.tracing.theory import channels

INTERLEAVING = Family(
    "interleaving",
    theta=lambda size, biases: channels.named("interleaving", size, biases.variants),
    weight=lambda size: 4.0 if size == 1 else float(size in SIZES),
    lanes=(0.2, 0.4, 0.7, 1, 2),
)
