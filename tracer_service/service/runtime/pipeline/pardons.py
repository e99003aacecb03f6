"""Reinstating a user. For an accused user, this needs the number of the newest segment that may have leaked."""

import asyncio
import time
from contextlib import suppress
from functools import partial

import numpy as np

from tracer_service.service.runtime.replica.context import Context
from tracer_service.service.store.errors import Damaged
from tracer_service.service.store.event import Event, Feed, read_state
from tracer_service.service.store.feeds import feed_log, records
from tracer_service.service.store.users import rules, standings
from tracer_service.service.store.users.rules import Rule
from tracer_service.tracing.feed import numbering
from tracer_service.tracing.feed.log import Position
from tracer_service.tracing.kernels.arrays import Ints


async def reinstatement(context: Context, event: Event, user: str, note: str) -> Rule:
    """Return the rule that reinstates this user as of the current live edge."""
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
