"""The in-memory indexes from which the console's and the edge's routes answer."""

import asyncio
from typing import Annotated

from fastapi import Depends, Request

from tracer_service.runtime.queries import edge_needs, needs
from tracer_service.runtime.queries.conditions import Need
from tracer_service.runtime.queries.feed_table import FeedTable, FeedTables
from tracer_service.runtime.queries.ledger import Ledger, Ledgers
from tracer_service.runtime.queries.revocation_list import RevocationLists
from tracer_service.runtime.replica.context import Context
from tracer_service.store import refusals
from tracer_service.store.event import Event
from tracer_service.store.replicas import edges
from tracer_service.web.dependencies import TheEvent


class Indexes:
    def __init__(self, context: Context) -> None:
        self.ledgers, self.feed_tables = Ledgers(context), FeedTables(context)
        self.revocation_lists = RevocationLists(context)
        self._context = context
        # Kept so that an alert does not resolve merely because Redis is away.
        self.latest_needs: dict[str, list[Need]] = {}

    async def all_ledgers(self) -> list[tuple[Event, Ledger]]:
        """Oldest first."""
        events = await self._context.catalogue.all()
        return list(zip(events, await asyncio.gather(*map(self.ledgers.of, events)), strict=True))

    async def needs(self) -> dict[str, list[Need]]:
        """By event, as of the latest inventory. Those of the whole service are under ""."""
        # Taken before any wait, so that the caller's inventory has the same events.
        context, tables = self._context, self.feed_tables.latest()
        listed = await edges.listed(context.db)

        async def of_event(table: FeedTable) -> tuple[str, list[Need]]:
            event, state = table.item.event, table.item.state
            ledger, refused = await self.ledgers.of(event, state.notices), await refusals.recent(context.db, event)
            return event.name, await needs.of_event(context, state, table, ledger, refused, listed)

        found = dict(await asyncio.gather(*map(of_event, tables)))
        strays = needs.of_refusals(await refusals.recent(context.db, None))
        self.latest_needs = found | {"": [*edge_needs.of_service(listed), *strays]}
        return self.latest_needs


async def _indexes(request: Request) -> Indexes:
    indexes: Indexes = request.app.state.indexes
    return indexes


TheIndexes = Annotated[Indexes, Depends(_indexes)]


async def _ledger(indexes: TheIndexes, event: TheEvent) -> Ledger:
    return await indexes.ledgers.of(event)


TheLedger = Annotated[Ledger, Depends(_ledger)]
