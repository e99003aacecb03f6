"""Pirates who compare their copies and, where those differ, choose by a rule."""

from tracer_service.tracing.schemes.universal.families.family import SIZES, Family
from tracer_service.tracing.theory import channels


def _vote(rule: str, *lanes: float) -> Family:
    return Family(
        rule,
        theta=lambda size, biases: channels.named(rule, size, biases.variants),
        # A vote's θ changes a lot with each extra member, so every size up to 10 gets a model.
        weight=lambda size: 0.15 * (size <= 10 or size in SIZES),
        lanes=lanes,
    )


VOTES = (
    _vote("all-1", 0.3, 0.6, 1),
    _vote("all-0", 0.3, 0.6, 1),
    _vote("majority", 0.5, 1),
    _vote("minority", 0.3, 0.5, 0.7, 1),
    _vote("coin-flip", 0.3, 0.6, 1),
)
