"""The in-memory indexes from which the console's and the edge's routes answer."""

from typing import Annotated

from fastapi import Depends, Request

from tracer_service.runtime.queries.feed_table import FeedTables
from tracer_service.runtime.queries.ledger import Ledger, Ledgers
from tracer_service.runtime.queries.revocation_list import RevocationLists
from tracer_service.runtime.replica.context import Context
from tracer_service.web.dependencies import TheEvent


class Indexes:
    def __init__(self, context: Context) -> None:
        self.ledgers, self.feed_tables = Ledgers(context), FeedTables(context)
        self.revocation_lists = RevocationLists(context)


async def _indexes(request: Request) -> Indexes:
    indexes: Indexes = request.app.state.indexes
    return indexes


TheIndexes = Annotated[Indexes, Depends(_indexes)]


async def _ledger(indexes: TheIndexes, event: TheEvent) -> Ledger:
    return await indexes.ledgers.of(event)


TheLedger = Annotated[Ledger, Depends(_ledger)]
