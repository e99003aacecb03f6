"""The kinds of pirate that the decoder bets on. A new kind is a file beside these and a place in FAMILIES."""

from tracer_service.tracing.schemes.universal.families.interleaving import INTERLEAVING
from tracer_service.tracing.schemes.universal.families.least_informative import LEAST_INFORMATIVE
from tracer_service.tracing.schemes.universal.families.votes import VOTES

# Stored verdicts depend on these, so an addition needs a new revision of the scheme.
FAMILIES = (INTERLEAVING, LEAST_INFORMATIVE, *VOTES)
