"""Choosing the steps on which a user is judged.

With a horizon, the last 128 steps are tried first, then 256, and so on, which keeps the evidence file small. Trying
several needs no union bound: see "The horizon" in docs/background/guarantee.md.
"""

from tracer_service.tracing.code.keyed import Code
from tracer_service.tracing.history.feed_history import History
from tracer_service.tracing.history.milestones import Basis
from tracer_service.tracing.schemes.base import Scheme, Verdict

_SHORTEST = 128
# Including steps from long before a lone account started would convict it a few steps sooner, but with megabytes of
# evidence. So a user whose last _RECENT steps come within _NEARLY nats of the threshold is judged on at most
# _SHORT_ENOUGH steps.
_RECENT, _NEARLY, _SHORT_ENOUGH = 256, 8.0, 1024


def verdict(scheme: Scheme, code: Code, test: History, row: int, basis: Basis, start: int) -> Verdict:
    origin, stretch = scheme.origin(test), _SHORTEST if scheme.has_horizon else len(test)
    while True:
        first = max(len(test) - stretch, origin)
        found = scheme.assess(test.case(code, row, basis, start, first=first))
        if found.guilty or first == origin:
            return found
        if stretch <= _RECENT and found.score >= found.threshold - _NEARLY:
            origin = max(origin, len(test) - _SHORT_ENOUGH)
        stretch *= 2
