"""A drill's test account: its symbols, its token, and tracing it."""

import time
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from tracer_service.protocol.session_secret import session_secrets
from tracer_service.protocol.tokens import DEFAULT_WINDOW, TokenIssuer, Window
from tracer_service.service.store.event import Event
from tracer_service.service.store.sources import drills
from tracer_service.service.store.sources.drills import Drill, Plan
from tracer_service.tracing.code.keyed import KeyedCode, subkey
from tracer_service.tracing.feed.detection import Detection
from tracer_service.tracing.feed.tracer import FeedTracer
from tracer_service.tracing.history.milestones import Finding

# No drill lasts longer, and neither does its token.
LONGEST_SECONDS = 1800


@dataclass(frozen=True)
class Trace:
    # The segments that gave a symbol, and how many of those symbols are the test account's.
    scored: int = 0
    matching: int = 0
    finding: Finding | None = None


def code_of(event: Event, drill: Drill) -> KeyedCode:
    """A code of one row that is independent of every user's. It has the event's biases, which the edge caches."""
    bias_key = event.code.bias_key if isinstance(event.code, KeyedCode) else None
    return KeyedCode(subkey(event.key, drill.user), 1, event.scheme.biases, bias_key)


def token(issuer: TokenIssuer, event: Event, drill: Drill, plan: Plan, head: int) -> str:
    """It names no row, so that nobody can take it for a user's."""
    code = code_of(event, drill)
    if plan.kind == "session" or code.variants > 2:
        grant = issuer.session(*session_secrets(code, [0]))
    else:
        window = Window.following(head, DEFAULT_WINDOW)
        grant = issuer.window(window, code.rows([0], np.arange(window.start, window.start + window.count))[0])
    account, expires = drills.revocation_id(event, drill), int(drill.started) + LONGEST_SECONDS + 60
    return issuer.issue(event.name, account, grant, int(time.time()), expires, event_created=event.created_ms)


def trace(event: Event, drill: Drill, detections: Sequence[Detection]) -> Trace:
    """Trace with the event's scheme and threshold. The test account is the only one that can be accused."""
    code = code_of(event, drill)
    tracer, read = FeedTracer(event.scheme, code), [each for each in detections if each.symbol is not None]
    tracer.enrolled = 1
    finding = next((found for each in read for found in tracer.detect(each).findings), None)
    symbols = {each.segment: each.symbol for each in reversed(read)}
    own = code.rows([0], np.array(list(symbols), np.int64))[0].tolist() if symbols else []
    return Trace(len(symbols), sum(a == b for a, b in zip(own, symbols.values(), strict=True)), finding)
