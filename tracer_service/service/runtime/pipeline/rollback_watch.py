"""Checking for a Redis rollback even when nobody is enrolling, so that the tokens of lost enrolments are refused."""

import asyncio
from contextlib import suppress

from tracer_service.service.runtime.replica.context import Context
from tracer_service.service.store.errors import Damaged, NotFound
from tracer_service.service.store.users import rollbacks

_ROUND_SECONDS = 1.0


async def check_open_events(context: Context) -> None:
    """Check each open event once. Every replica runs this, because each remembers the highest row count it has seen."""
    await asyncio.sleep(_ROUND_SECONDS)
    for item in context.inventory.latest:
        if not item.state.closed:
            # An event that is deleted or damaged must not keep the others from being checked.
            with suppress(NotFound, Damaged, ValueError):
                await rollbacks.check(context.db, item.event)
