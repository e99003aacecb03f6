"""When a feed gets lanes for every user, when it gives them up, and how far back its tests look.

Every rule is a function of the log. None reads the row of a user who is not accused.
"""

from collections.abc import Sequence

import numpy as np

from tracer_service.tracing.code.keyed import Code
from tracer_service.tracing.feed.record import CHAPTER
from tracer_service.tracing.feed.signal import SignalSearch
from tracer_service.tracing.history.feed_history import History
from tracer_service.tracing.history.milestones import Demoted, Finding, NewChapter, Promoted
from tracer_service.tracing.schemes.base import Scheme
from tracer_service.tracing.settings import EventSettings

# The steps that a test looks back with lanes, and the steps that a feed keeps while it has had none for a while.
HORIZON, _RECENT = 16 * CHAPTER, 2 * CHAPTER
# Lanes start afresh after so many steps, so that they can always be rebuilt from within the horizon.
_LIFE = HORIZON - _RECENT
# Up to this many users times feeds, lanes cost too little to do without.
_SMALL = 1 << 20
# A feed with no signal waits this long for lanes. Groups of so many such feeds take turns, a life each.
_LONG_PATIENCE, _GROUP = CHAPTER, 16
# An account explains a feed if it differs in no more than this share of so many of the latest steps.
_MISMATCHES, _FEWEST, _MOST = 0.1, 48, 256


def is_small(settings: EventSettings) -> bool:
    return settings.users * settings.max_feeds <= _SMALL


def decide(
    scheme: Scheme,
    code: Code,
    history: History,
    settings: EventSettings,
    search: SignalSearch,
    findings: Sequence[Finding],
) -> Promoted | Demoted | None:
    """After a step, in which there were these findings."""
    step = len(history)
    its_turn = step // _LIFE % -(-settings.max_feeds // _GROUP) == history.feed // _GROUP
    if history.promoted is None:
        quiet = step - history.demoted
        due = quiet >= scheme.patience(history) and (search.steady or (its_turn and quiet >= _LONG_PATIENCE))
        if findings or (due and _explained(code, history, step - _MOST)):
            return Demoted(step)
        return Promoted(step) if due else None
    if not is_small(settings):
        caught_alone = len(findings) == 1 and (findings[0].stretch or step) <= _MOST
        earlier = [each.step for each in history.findings if each.step < step][-1:] if caught_alone else []
        if (caught_alone or step % _MOST == 0) and _explained(code, history, max([step - _MOST, *earlier])):
            return Demoted(step)
        if step % CHAPTER == 0 and search.absent and not its_turn:
            return Demoted(step)
    return Promoted(step) if step - history.promoted >= _LIFE else None


def new_chapter(history: History) -> NewChapter:
    step, had_lanes = len(history), history.had_lanes
    lanes_lately = history.promoted is not None or (had_lanes is not None and step - had_lanes < 2 * _RECENT)
    return NewChapter(step, max(history.horizon, step - (HORIZON if lanes_lately else _RECENT)))


def _explained(code: Code, history: History, first: int) -> bool:
    """Whether the account that was accused last is all that the feed has shown since this step."""
    if not history.caught:
        return False
    row = next(reversed(history.caught))
    for test in history.running if history.is_accused(row) else ():
        _, symbols, confidences = test.readings(first - test.first)
        differing = (code.rows([row], test.segments_of(first - test.first))[0] != symbols)[confidences > 0.5]
        if len(differing) >= _FEWEST and np.mean(differing) <= _MISMATCHES:
            return True
    return False
