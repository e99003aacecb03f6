"""When a feed switches between lone mode and lanes, and how far back its tests look.

In lone mode a feed keeps nothing per user, and can catch only a single source. Promotion gives it lanes (rough scores
for every user), which can catch a coalition but cost memory and time. Demotion returns it to lone mode.

Every rule here depends only on the log, so a replay decides the same. No rule reads the row of a user who is not
accused, which the proof requires. See docs/background/architecture.md.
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

# The steps that a feed keeps while it has lanes, or recently had them.
HORIZON = 16 * CHAPTER
# The steps that any other feed keeps.
_LONE_HORIZON = 2 * CHAPTER
# Lanes are restarted after this many steps, so that the steps needed to rebuild them are always within the horizon.
_LANE_LIFETIME = HORIZON - _LONE_HORIZON
# Up to this value of users times max_feeds, lanes are so cheap that lone mode is never used.
_SMALL_EVENT = 1 << 20
# A feed with no signal waits _NO_SIGNAL_WAIT steps for lanes. To limit memory, such feeds get lanes in turns:
# _FEEDS_PER_TURN feeds at a time, for _LANE_LIFETIME steps.
_NO_SIGNAL_WAIT, _FEEDS_PER_TURN = CHAPTER, 16
# One account explains a feed if it differs from at most _MISMATCHES of the recent symbols. At least _FEWEST and at most
# _MOST symbols are compared.
_MISMATCHES, _FEWEST, _MOST = 0.1, 48, 256


def is_small(settings: EventSettings) -> bool:
    return settings.users * settings.max_feeds <= _SMALL_EVENT


def decide(
    scheme: Scheme,
    code: Code,
    history: History,
    settings: EventSettings,
    search: SignalSearch,
    findings: Sequence[Finding],
) -> Promoted | Demoted | None:
    """The change of mode, if any, after the latest step. `findings` are the ones made in that step.

    In lone mode, Demoted restarts the wait for promotion. With lanes, Promoted restarts the lanes.
    """
    step = len(history)
    its_turn = step // _LANE_LIFETIME % -(-settings.max_feeds // _FEEDS_PER_TURN) == history.feed // _FEEDS_PER_TURN
    if history.promoted is None:
        waited = step - history.demoted
        due = waited >= scheme.patience(history) and (search.steady or (its_turn and waited >= _NO_SIGNAL_WAIT))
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
    return Promoted(step) if step - history.promoted >= _LANE_LIFETIME else None


def new_chapter(history: History) -> NewChapter:
    step, had_lanes = len(history), history.had_lanes
    lanes_lately = history.promoted is not None or (had_lanes is not None and step - had_lanes < 2 * _LONE_HORIZON)
    return NewChapter(step, max(history.horizon, step - (HORIZON if lanes_lately else _LONE_HORIZON)))


def _explained(code: Code, history: History, first: int) -> bool:
    """Whether the most recently accused account alone explains the feed's symbols since the step `first`."""
    if not history.caught:
        return False
    row = next(reversed(history.caught))
    for test in history.active_tests if history.is_accused(row) else ():
        _, symbols, confidences = test.readings(first - test.first)
        differing = (code.rows([row], test.segments_of(first - test.first))[0] != symbols)[confidences > 0.5]
        if len(differing) >= _FEWEST and np.mean(differing) <= _MISMATCHES:
            return True
    return False
