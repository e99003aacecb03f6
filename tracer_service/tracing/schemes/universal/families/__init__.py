"""The kinds of attack that the decoder models. To add a kind, add a module here.

FAMILIES lists the attacks that choose a symbol independently in each segment. `turns` and `averaging` work differently,
and the mixture adds them separately.
"""

from tracer_service.tracing.schemes.universal.families.interleaving import INTERLEAVING
from tracer_service.tracing.schemes.universal.families.least_informative import LEAST_INFORMATIVE
from tracer_service.tracing.schemes.universal.families.votes import VOTES

# Stored verdicts depend on these, so an addition needs a new revision of the scheme.
FAMILIES = (INTERLEAVING, LEAST_INFORMATIVE, *VOTES)
