"""The kinds of pirate that the decoder bets on. A new kind is a file beside these.

FAMILIES has those who choose a symbol afresh in every segment. The mixture adds `turns` and `averaging`.
"""

from tracer_service.tracing.schemes.universal.families.interleaving import INTERLEAVING
from tracer_service.tracing.schemes.universal.families.least_informative import LEAST_INFORMATIVE
from tracer_service.tracing.schemes.universal.families.votes import VOTES

# Stored verdicts depend on these, so an addition needs a new revision of the scheme.
FAMILIES = (INTERLEAVING, LEAST_INFORMATIVE, *VOTES)
