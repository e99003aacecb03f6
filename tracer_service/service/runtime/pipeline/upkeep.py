"""Periodic work on the stored events: deleting old feed data, and checking for a rollback."""

import asyncio
import time
from contextlib import suppress

from tracer_service.service.runtime.replica.context import Context
from tracer_service.service.runtime.replica.loops import forever
from tracer_service.service.store.errors import Damaged, NotFound
from tracer_service.service.store.feeds import retention
from tracer_service.service.store.feeds.status import status_of
from tracer_service.service.store.users import rollbacks

_LONGEST_PAUSE, _SHORTEST_PAUSE = 300.0, 1.0
_ROUND_SECONDS = 1.0


async def enforce_retention(context: Context) -> None:
    """Trim the feeds periodically, for as long as this replica holds the retention lease."""
    trimmed: dict[str, float] = {}

    async def one_round() -> None:
        items = context.inventory.latest
        for uid in trimmed.keys() - {item.event.uid for item in items}:
            del trimmed[uid]
        for item in items:
            seconds = 3600 * (item.state.settings.retention_hours or 0)
            if seconds and time.time() - trimmed.get(item.event.uid, 0) > min(seconds / 10, _LONGEST_PAUSE):
                for feed, _ in item.feeds:
                    # Skip a damaged feed, which is reported elsewhere, so that the others are still trimmed.
                    with suppress(Damaged):
                        await retention.trim(context.db, feed, await status_of(context.db, feed), time.time() - seconds)
                trimmed[item.event.uid] = time.time()
        await asyncio.sleep(_SHORTEST_PAUSE)

    await forever("retention", one_round)


async def check_open_events(context: Context) -> None:
    """Check each open event once, even if nobody is enrolling, so that the tokens of lost enrolments are refused.

    Every replica runs this, because each remembers the highest row count it has seen.
    """
    await asyncio.sleep(_ROUND_SECONDS)
    for item in context.inventory.latest:
        if not item.state.closed:
            # An event that is deleted or damaged must not keep the others from being checked.
            with suppress(NotFound, Damaged, ValueError):
                await rollbacks.check(context.db, item.event)
