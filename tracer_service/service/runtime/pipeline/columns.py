"""Caching in Redis the code's columns for the segments near each open event's live edge, within a size budget."""

import asyncio

from tracer_service.service.runtime.replica.context import Context
from tracer_service.service.runtime.replica.inventory import InventoryItem
from tracer_service.service.runtime.replica.loops import forever
from tracer_service.service.store import columns
from tracer_service.tracing.feed import numbering
from tracer_service.tracing.feed.record import Outcome
from tracer_service.tracing.settings import MAX_SEGMENT

MAX_COLUMNS = 512
# Limit the write rate, so that little is spent on unread columns while a backlog moves quickly through segments.
_BYTES_PER_ROUND = 4 << 20
_ROUND_SECONDS = 0.5
_VIEWER_LAG = 32


def window(item: InventoryItem, budget: int) -> list[int]:
    """The segments whose columns should be cached, the most urgent first."""
    event, head, settings = item.event, item.state.head, item.state.settings
    # Only another maker's edge reads them, and it can serve only two variants.
    count = (
        0 if item.state.closed or settings.variants > 2 else min(budget // columns.size(settings.users), MAX_COLUMNS)
    )
    delay = settings.delay_segments
    # Ignore new feeds if there are older ones: a single wrong segment number could move the window.
    settled = [status for _, status in item.feeds if status.outcomes[Outcome.SCORED] >= numbering.RECENT]
    detected = [status.summary.segment + delay for status in settled or [status for _, status in item.feeds]]
    edge = head if head >= 0 else max([0, *detected])
    first = max(edge - min(count // 2, delay + _VIEWER_LAG), 0)
    end = min(first + count, event.code.length or MAX_SEGMENT + 1)
    return sorted(range(first, end), key=lambda segment: (segment < edge, abs(segment - edge)))


async def keep_columns(context: Context) -> None:
    """Update the cached columns, and remove deleted events' data, for as long as this replica holds the lease."""
    cleared: set[str] = set()

    async def one_round() -> None:
        cleared.intersection_update(item.event.uid for item in context.inventory.latest)
        for item in context.inventory.latest:
            if item.event.uid not in cleared:
                await _update(context, item)
            if item.state.closed:
                cleared.add(item.event.uid)
        await context.catalogue.sweep()
        await asyncio.sleep(_ROUND_SECONDS)

    await forever("columns", one_round)


async def _update(context: Context, item: InventoryItem) -> None:
    event, wanted = item.event, window(item, context.config.column_budget)
    stored = await columns.stored(context.db, event)
    users, outdated = item.state.settings.users, stored.difference(wanted)
    if users > event.settings.users:
        outdated |= await columns.too_short(context.db, event, stored, users)
    if outdated:
        await columns.drop(context.db, event, outdated)
    count, stored = max(_BYTES_PER_ROUND // columns.size(users), 1), stored - outdated
    if missing := [segment for segment in wanted if segment not in stored][:count]:
        made = await asyncio.to_thread(lambda: {segment: event.code.column(segment, users) for segment in missing})
        await columns.put(context.db, event, made)
