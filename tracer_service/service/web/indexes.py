"""The in-memory indexes that the console's and the edge's routes read."""

import asyncio
from typing import Annotated, Any

from fastapi import Depends, Request

from tracer_service.service.runtime.queries import needs
from tracer_service.service.runtime.queries.conditions import Need
from tracer_service.service.runtime.queries.feed_table import FeedTable, FeedTables
from tracer_service.service.runtime.queries.ledger import Ledger, Ledgers
from tracer_service.service.runtime.queries.revocation_list import RevocationLists
from tracer_service.service.runtime.queries.source_leases import AllSourceLeases
from tracer_service.service.runtime.replica.context import Context
from tracer_service.service.store import refusals
from tracer_service.service.store.event import Event
from tracer_service.service.store.replicas import edges
from tracer_service.service.web.dependencies import TheEvent


class Indexes:
    def __init__(self, context: Context) -> None:
        self.ledgers = Ledgers(context)
        self.feed_tables = FeedTables(context, self.ledgers)
        self.revocation_lists = RevocationLists(context)
        self.source_leases = AllSourceLeases(context)
        self._context = context
        # The last result of `needs`. It is kept so that alerts do not resolve just because Redis is unreachable.
        self.latest_needs: dict[str, list[Need]] = {}
        # Refused messages for events that do not exist, as `needs` last read them.
        self.unknown_event_refusals: list[dict[str, Any]] = []

    async def all_ledgers(self) -> list[tuple[Event, Ledger]]:
        """Every event with its ledger, oldest event first."""
        events = await self._context.catalogue.all()
        return list(zip(events, await asyncio.gather(*map(self.ledgers.of, events)), strict=True))

    async def needs(self) -> dict[str, list[Need]]:
        """The current conditions, keyed by event name. The key "" holds those of the whole service."""
        # This comes first, so that the tables cover the same events as the inventory that the caller saw.
        context, tables = self._context, await self.feed_tables.latest()
        listed = await edges.listed(context.db)

        async def of_event(table: FeedTable) -> tuple[str, list[Need]]:
            event, state = table.item.event, table.item.state
            ledger, refused = await self.ledgers.of(event, state.notices), await refusals.recent(context.db, event)
            return event.name, await needs.of_event(context, state, table, ledger, refused, listed)

        found = dict(await asyncio.gather(*map(of_event, tables)))
        self.unknown_event_refusals = await refusals.recent(context.db, None)
        of_service = [*needs.of_edges(listed), *needs.of_refusals(self.unknown_event_refusals)]
        self.latest_needs = found | {"": of_service}
        return self.latest_needs


async def _indexes(request: Request) -> Indexes:
    indexes: Indexes = request.app.state.indexes
    return indexes


TheIndexes = Annotated[Indexes, Depends(_indexes)]


async def _ledger(indexes: TheIndexes, event: TheEvent) -> Ledger:
    return await indexes.ledgers.of(event)


TheLedger = Annotated[Ledger, Depends(_ledger)]


async def _feed_table(indexes: TheIndexes, event: TheEvent, ledger: TheLedger) -> FeedTable:
    return await indexes.feed_tables.of(event, ledger)


TheFeedTable = Annotated[FeedTable, Depends(_feed_table)]
