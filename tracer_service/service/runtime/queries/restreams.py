"""Which feeds carry one restream, which accounts fed it, and what cutting them off has done. This module has no I/O.

The console, the API, the alerts and the report all take their answers from here. Nothing here accuses anybody.
"""

import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Literal

from tracer_service.service.store.event import EventState
from tracer_service.service.store.feeds.status import FeedStatus
from tracer_service.service.store.sources.reports import Report

# What a feed did after the latest cut-off that was made while it was on air:
#   cut-off    it has shown no video from after that;
#   came-back  it has, while every account that was cut off still was, so it must use another;
#   resumed    it has, but one of those accounts could watch again by then.
Effect = Literal["cut-off", "came-back", "resumed"]
# When an account stopped getting video, and when it could get it again (infinite if it still cannot).
Span = tuple[float, float]

_QUIET_SECONDS, _QUIET_SEGMENTS = 15, 5
# A player holds about this much video that it fetched before its account was cut off.
_BUFFERED_SECONDS, _BUFFERED_SEGMENTS = 10, 2
# How long a delayed restream can keep playing after a cut-off, if no watcher has measured its delay.
_LONGEST_LAG_SECONDS = 300


@dataclass(frozen=True, slots=True)
class Presence:
    """When a feed was on air. Times are in seconds since the epoch."""

    first_seen: float
    last_seen: float
    # When the origin published the newest video that the feed is known to have shown.
    shown_until: float
    # Whether a watcher measured that. Otherwise it is an early estimate from the scored detections.
    is_measured: bool


@dataclass(frozen=True, slots=True)
class Restream:
    """One feed's view of its restream."""

    # The feeds that share accounts with this one, and itself, oldest first. The first names the restream.
    feeds: Sequence[str]
    # The accounts that were traced on any of those feeds.
    accounts: Sequence[str]
    presence: Presence | None
    effect: Effect | None
    # The time of the cut-off that `effect` is about.
    cut_off: float | None


def quiet_seconds(state: EventState) -> float:
    """A feed that shows nothing new for this long is no longer on air."""
    return max(_QUIET_SECONDS, _QUIET_SEGMENTS * state.settings.segment_seconds)


def presence_of(state: EventState, status: FeedStatus | None, report: Report | None) -> Presence | None:
    """None if the feed has had no detection."""
    if status is None or status.last_detection is None:
        return None
    first, last = status.first_detection or status.last_detection, status.last_detection
    # A report that is older than the detections is from before a recording or another detector took over the feed.
    if report and report.shown_until and report.time > last - quiet_seconds(state):
        return Presence(first, max(last, report.shown_until), report.shown_until, True)
    settings, summary = state.settings, status.summary
    shown_until = (status.last_scored or 0) - settings.delay_segments * settings.segment_seconds
    if state.head_time:
        # The segment's number tells a recording, or a long delay, from new video.
        behind = state.head - summary.segment + (summary.signal.offset if summary.signal else 0)
        shown_until = min(shown_until, state.head_time - max(behind, 0) * settings.segment_seconds)
    return Presence(first, last, shown_until, False)


def of_feeds(
    state: EventState,
    presences: Mapping[str, Presence | None],
    accounts: Mapping[str, Iterable[str]],
    time_off: Mapping[str, Sequence[Span]],
) -> dict[str, Restream]:
    """`presences` has every feed, oldest first. `accounts` is by feed, and `time_off` by account."""
    found = {}
    for feeds, users in _groups(list(presences), accounts):
        spans = [merged for user in users if (merged := _merged(time_off.get(user, ())))]
        began = min((each.first_seen for feed in feeds if (each := presences[feed])), default=0)
        for feed in feeds:
            effect = _effect(state, presence, spans, began) if spans and (presence := presences[feed]) else None
            found[feed] = Restream(feeds, users, presences[feed], *(effect or (None, None)))
    return found


def overall(feeds: Iterable[Restream]) -> tuple[Effect | None, float | None]:
    """The effect of the latest cut-off on a whole restream, and its time. One feed that plays on is enough."""
    affected = [each for each in feeds if each.effect]
    worst = max(affected, key=lambda each: (each.cut_off, each.effect != "cut-off"), default=None)
    return (worst.effect, worst.cut_off) if worst else (None, None)


def _groups(feeds: list[str], accounts: Mapping[str, Iterable[str]]) -> Iterable[tuple[list[str], list[str]]]:
    """Yield the feeds and the accounts of each set of feeds that accounts connect."""
    carriers: dict[str, list[str]] = {}
    for feed in feeds:
        for user in accounts.get(feed, ()):
            carriers.setdefault(user, []).append(feed)
    age, seen = {feed: at for at, feed in enumerate(feeds)}, set[str]()
    for first in (feed for feed in feeds if feed not in seen):
        group, users = [first], dict[str, None]()
        seen.add(first)
        for feed in group:
            for user in (user for user in accounts.get(feed, ()) if user not in users):
                users[user] = None
                group += (new := [each for each in carriers[user] if each not in seen])
                seen.update(new)
        yield sorted(group, key=age.__getitem__), list(users)


def _merged(spans: Iterable[Span]) -> list[Span]:
    """Join overlapping spans. Banning an account that is already disconnected is not a second cut-off."""
    merged: list[Span] = []
    for start, end in sorted(spans):
        if merged and start <= merged[-1][1]:
            merged[-1] = merged[-1][0], max(merged[-1][1], end)
        else:
            merged.append((start, end))
    return merged


def _effect(
    state: EventState, presence: Presence, accounts: Sequence[Sequence[Span]], began: float
) -> tuple[Effect, float] | None:
    # A cut-off did nothing to a feed that had already stopped, or that began after the account was let back.
    latest = min(presence.last_seen + quiet_seconds(state), state.ended or math.inf)
    relevant = ([(start, end) for start, end in spans if start <= latest and end > began] for spans in accounts)
    if not (last_spans := [spans[-1] for spans in relevant if spans]):
        return None
    cut_off, settings = max(start for start, _ in last_spans), state.settings
    if presence.shown_until > cut_off + _BUFFERED_SECONDS + _BUFFERED_SEGMENTS * settings.segment_seconds:
        return "resumed" if any(end < presence.last_seen for _, end in last_spans) else "came-back", cut_off
    # Detections that went on for longer, and could not be scored, say nothing about the cut-off.
    is_known = presence.is_measured or presence.last_seen < cut_off + _LONGEST_LAG_SECONDS
    return ("cut-off", cut_off) if is_known else None
