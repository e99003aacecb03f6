"""Which steps a verdict rests on. Where old stakes may be dropped, it is a recent stretch that convicts by itself."""

from tracer_service.tracing.code.keyed import Code
from tracer_service.tracing.history.feed_history import History
from tracer_service.tracing.history.milestones import Basis
from tracer_service.tracing.schemes.base import Scheme, Verdict

_SHORTEST = 128
# Stakes from long before a lone account began convict it a few steps sooner, with evidence of megabytes. So a user
# whose last _RECENT steps are within _NEARLY nats of the threshold is judged on at most _SHORT_ENOUGH.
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
