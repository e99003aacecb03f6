"""Finding the user that a revocation id belongs to. An id is a keyed hash of the row, so rows must be tried in turn."""

import asyncio
from functools import lru_cache

from tracer_service.service.store.connection.database import Database
from tracer_service.service.store.event import Event, read_state
from tracer_service.service.store.users import roster, standings
from tracer_service.service.store.users.rules import Standing


async def owner(db: Database, event: Event, revocation_id: str, row: int | None) -> Standing | None:
    """Find the user who has this id, or had it before a reissue. `row` comes from a token; if None, try every row."""
    rows = (await read_state(db, event)).rows
    if row is None:
        async for page in standings.pages(db, event):
            row = next((each.row for each in page if _has_had(event, each, revocation_id)), row)
    if row is None:
        row = await asyncio.to_thread(_first_holder, event, revocation_id, rows)
    if row is None or row >= rows:
        return None
    [user] = await roster.owners(db, event, [row])
    if user is None:
        return None
    standing, _ = await standings.look_up(db, event, user)
    return standing if _has_had(event, standing, revocation_id) else None


def _has_had(event: Event, standing: Standing, revocation_id: str) -> bool:
    return any(event.revocation_id(standing.row, each) == revocation_id for each in range(standing.reissues + 1))


@lru_cache(maxsize=256)
def _first_holder(event: Event, revocation_id: str, rows: int) -> int | None:
    return next((row for row in range(rows) if event.revocation_id(row) == revocation_id), None)
