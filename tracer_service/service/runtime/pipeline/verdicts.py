"""Changing users' standings, because of a feed's findings or an operator's action."""

import asyncio
import time
from collections.abc import Sequence
from contextlib import suppress
from functools import partial

import numpy as np

from tracer_service.service.runtime.replica import wakeups
from tracer_service.service.runtime.replica.context import Context
from tracer_service.service.store.errors import Damaged
from tracer_service.service.store.event import Event, Feed, read_state
from tracer_service.service.store.feeds import feed_log, records
from tracer_service.service.store.users import roster, rules, standings
from tracer_service.service.store.users.outbox import Notice
from tracer_service.service.store.users.rules import Rule, Standing
from tracer_service.system.log import Log
from tracer_service.tracing.feed import numbering
from tracer_service.tracing.feed.log import Position
from tracer_service.tracing.feed.record import Record
from tracer_service.tracing.history.milestones import Finding
from tracer_service.tracing.kernels.arrays import Ints

log = Log(__name__)
_LOOKED_UP_AT_ONCE, _CHANGED_AT_ONCE = 2000, 25
# A flag in the event's state. Most events have no leavers, and it saves them a look-up at every enrolment.
_HAS_LEAVERS = "has_leavers"
_NOTE_LEAVERS = "if redis.call('EXISTS', KEYS[1]) == 1 then redis.call('HSET', KEYS[1], ARGV[1], 1) end"


async def announce(context: Context, feed: Feed, record: Record, announced: int) -> None:
    """Apply the record's findings to the users' standings, skipping the feed's first `announced` milestones.

    A feed and its event are in different Redis Cluster slots, so this cannot be part of the feed's commit. It is safe
    to repeat. Readers call it too, so that they never show a feed accusing a user whose standing is unchanged.
    """
    event, milestones = feed.event, record.milestones_before + len(record.milestones)
    if announced >= milestones:
        return
    state = record.milestone_state()
    for index, milestone in enumerate(record.milestones, record.milestones_before):
        state.apply(milestone)
        if isinstance(milestone, Finding) and index >= announced:
            [user], now = await asyncio.gather(
                roster.owners(context.db, event, [milestone.row]), read_state(context.db, event)
            )
            if user is None:
                log.warning(
                    "a user whom a rollback forgot is restreaming; only the bundled edge refuses their tokens",
                    event=event.name,
                    feed=feed.name,
                    revocation_id=event.revocation_id(milestone.row),
                )
                continue
            finding = {
                "feed": feed.name,
                "segment": milestone.segment,
                "score": milestone.score,
                "threshold": milestone.threshold,
            }
            # Disconnect only if the event was in enforce mode at the time of the detection, and still is.
            enforce = state.changes.get("mode", event.settings.mode) == now.settings.mode == "enforce"
            pardons = state.pardon_counts.get(milestone.row, 0)
            await apply(context, event, user, partial(rules.accuse, finding=finding, pardons=pardons, enforce=enforce))
    await records.mark_announced(context.db, feed, milestones)


async def apply(context: Context, event: Event, user: str, rule: Rule) -> tuple[Standing, bool]:
    """Apply a rule to a user. Return the new standing, and whether this call changed it."""
    return await standings.change(context.db, event, user, rule, partial(_publish, context))


def _publish(context: Context, notice: Notice) -> None:
    context.wakeups.announce(wakeups.NEW_NOTICE)
    context.metrics.disconnects.labels(notice["event"]).inc(notice["type"] == "disconnect")
    details = {name: value for name, value in notice.items() if name not in ("event", "type", "time")}
    log.info(notice["type"], notice=notice["type"], event=notice["event"], **details)


async def leave(context: Context, event: Event, users: Sequence[str], by: str) -> int:
    """Mark users as leavers (no longer subscribers). Return how many were enrolled and had not already left."""
    await context.db.run_durably(_NOTE_LEAVERS, [event.keys.state], _HAS_LEAVERS)
    return await _apply_to_each(context, event, users, rules.made_by(rules.leave, by))


async def come_back(context: Context, event: Event, users: Sequence[str]) -> int:
    """Make any leavers among these users subscribers again, and return how many there were."""
    has_leavers = await context.db.call_batched("HEXISTS", event.keys.state, _HAS_LEAVERS)
    return await _apply_to_each(context, event, users, rules.come_back) if has_leavers else 0


async def _apply_to_each(context: Context, event: Event, users: Sequence[str], rule: Rule) -> int:
    due: list[str] = []
    for first in range(0, len(users), _LOOKED_UP_AT_ONCE):
        found, _ = await standings.look_up_each(context.db, event, users[first : first + _LOOKED_UP_AT_ONCE])
        due += (each.user for each in found if each and rule(each))
    changed = 0
    for first in range(0, len(due), _CHANGED_AT_ONCE):
        changes = (apply(context, event, user, rule) for user in due[first : first + _CHANGED_AT_ONCE])
        changed += sum(was_changed for _, was_changed in await asyncio.gather(*changes))
    return changed


async def reinstatement(context: Context, event: Event, user: str, note: str) -> Rule:
    """Return the rule that reinstates this user as of the current live edge.

    For an accused user, this needs the number of the newest segment that may have leaked.
    """
    current, _ = await standings.look_up(context.db, event, user)
    state = await read_state(context.db, event)
    seen = await asyncio.gather(*(_feed_segments(context, feed, current.row) for feed in state.feeds.values()))
    # Search forward from the feeds that accused the user. This ignores isolated wrong segment numbers, and feeds that
    # show another channel.
    start = max((position for position, _ in seen), default=-1)
    reached = numbering.furthest(start, np.concatenate([np.arange(0), *(segments for _, segments in seen)]))
    detected = reached + state.settings.delay_segments
    return partial(rules.reinstate, note=note, detected=detected, head=state.head, now=time.time())


async def _feed_segments(context: Context, feed: Feed, row: int) -> tuple[int, Ints]:
    """Return the feed's position (-1 if it never accused this row), and the segments in its record and backlog.

    Both are corrected for any numbering offset that the feed's findings have proved.
    """
    position, offset, segments = -1, 0, [np.arange(0)]
    # Skip a damaged feed: it traces nobody, and must not block a customer's reinstatement.
    with suppress(Damaged):
        status, record = await records.read(context.db, feed)
        history = await asyncio.to_thread(record.history, feed.event.code)
        offset = history.proven_offset()
        segments.append(record.journal["segment"])
        steps = [finding.step for finding in history.findings if finding.row == row]
        if steps or history.is_accused(row):
            position = max(
                numbering.position(history.segments_of(stop=step)) - history.proven_offset(step)
                for step in (*steps, len(history))
            )
        untraced = status.position
        while entries := await feed_log.read(context.db, feed, untraced):
            segments.append(np.array([each.segment for entry in entries for each in entry.detections]))
            untraced = Position(entries[-1].id)
    return position, np.concatenate(segments) - offset
