"""Reading which accounts are behind each feed, and when they could not watch."""

import asyncio
import math
from contextlib import suppress
from dataclasses import dataclass

from tracer_service.service.runtime.queries.ledger import Ledger
from tracer_service.service.runtime.queries.restreams import Span
from tracer_service.service.runtime.replica.inventory import InventoryItem
from tracer_service.service.store.connection.database import Database
from tracer_service.service.store.errors import Damaged, NotFound
from tracer_service.service.store.event import Feed, seconds_of
from tracer_service.service.store.feeds import records
from tracer_service.service.store.feeds.status import FeedStatus
from tracer_service.service.store.users import bans, roster


@dataclass(frozen=True)
class _Findings:
    catches: int = 0
    milestones_read: int = 0
    rows: tuple[int, ...] = ()


class FeedAccounts:
    """One event's. It keeps what it has read, because findings and the owners of rows do not change."""

    def __init__(self, db: Database) -> None:
        self._db = db
        self._findings: dict[int, _Findings] = {}
        self._users: dict[int, str | None] = {}
        self._rolled_back = 0

    async def read(self, item: InventoryItem, ledger: Ledger) -> tuple[dict[str, list[str]], dict[str, list[Span]]]:
        """The traced accounts of each feed, and each of those accounts' disconnects and bans."""
        if item.state.rolled_back != self._rolled_back:
            self._findings, self._users, self._rolled_back = {}, {}, item.state.rolled_back
        changed = [(feed, status) for feed, status in item.feeds if status.summary.catches != self._of(feed).catches]
        await asyncio.gather(*(self._read_findings(feed, status) for feed, status in changed))
        # An earlier release stored only the summary.
        rows = {
            feed.name: [*self._of(feed).rows, *(status.nearly_traced or status.summary.nearly_traced)]
            for feed, status in item.feeds
        }
        unknown = list({row for each in rows.values() for row in each} - self._users.keys())
        # The event may have been deleted since the inventory was taken.
        with suppress(NotFound):
            self._users.update(zip(unknown, await roster.owners(self._db, item.event, unknown), strict=True))

        # Only a user's first finding makes a notice, so the ledger alone would miss their other feeds. A row that
        # was only nearly traced counts if its user was traced on another feed.
        traced, accounts = {user for users in ledger.traced.values() for user in users}, {}
        for name, found in rows.items():
            others = (user for row in found if (user := self._users.get(row)) and user in traced)
            accounts[name] = list(dict.fromkeys([*ledger.traced.get(name, ()), *others]))
        time_off = {user: list(ledger.time_off.get(user, ())) for user in traced}
        for user, periods in (await bans.periods(self._db, list(traced & ledger.once_banned))).items():
            time_off[user] += (
                (seconds_of(ban.time), seconds_of(ban.lifted) if ban.lifted else math.inf) for ban in periods
            )
        return accounts, time_off

    def _of(self, feed: Feed) -> _Findings:
        return self._findings.get(feed.number) or _Findings()

    async def _read_findings(self, feed: Feed, status: FeedStatus) -> None:
        known = self._of(feed) if self._of(feed).catches < status.summary.catches else _Findings()
        # A damaged feed is reported elsewhere, and must not hide the others.
        with suppress(Damaged):
            found, read = await records.findings(self._db, feed, known.milestones_read)
            rows = *known.rows, *(each.row for each in found)
            self._findings[feed.number] = _Findings(status.summary.catches, read, rows)
