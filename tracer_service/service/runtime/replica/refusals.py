"""Reporting a refusal to its sender, the metrics, the log and the store. The last two merge repeated refusals."""

import asyncio
import time
from typing import Any

from tracer_service.protocol.bus.messages import Refusal
from tracer_service.service.runtime.replica.metrics import Metrics
from tracer_service.service.runtime.replica.publisher import Publisher
from tracer_service.service.store import refusals as stored
from tracer_service.service.store.connection.database import Database
from tracer_service.service.store.event import Event, now
from tracer_service.system.log import Log
from tracer_service.system.troubles import Troubles

log = Log(__name__)
_ROUND_SECONDS = 0.5
# In each period of this length, log at most one line for each feed and reason, and `stored.KEPT` lines in all.
_LOG_SECONDS = 10.0


class Refusals:
    def __init__(self, db: Database, metrics: Metrics, publisher: Publisher) -> None:
        self._db, self._metrics, self._publisher = db, metrics, publisher
        self._unsaved: dict[Event | None, dict[tuple[str, str | None], dict[str, Any]]] = {}
        self._to_save = asyncio.Event()
        self._troubles = Troubles(log, time.monotonic, _LOG_SECONDS, most=stored.KEPT)

    def report(self, event: Event | str, feed: str | None, refusal: Refusal, count: int = 1, **details: Any) -> None:
        """Report a refusal. If the event does not exist, `event` is the name that the sender used."""
        name, known = (event, None) if isinstance(event, str) else (event.name, event)
        reason, cause, feed = refusal.reason, str(refusal), feed and feed[:256]
        self._metrics.rejected.labels(reason).inc(count)
        self._publisher.report(name, reason, cause, count=count, **({"feed": feed} if feed else {}), **details)
        fields: dict[str, Any] = {"event": known and known.name, "feed": feed, "reason": reason}
        self._troubles.warn("refused", repr(fields), **fields, cause=cause)
        unsaved = self._unsaved.setdefault(known, {})
        count += unsaved.pop((reason, feed), {}).get("count", 0)
        unsaved[reason, feed] = {"reason": reason, "cause": cause, "feed": feed, "count": count, "time": now()}
        if len(unsaved) > stored.KEPT:
            del unsaved[next(iter(unsaved))]
        self._to_save.set()

    async def save(self) -> None:
        await self._to_save.wait()
        self._to_save.clear()
        unsaved, self._unsaved = self._unsaved, {}
        await asyncio.gather(*(stored.add(self._db, event, list(each.values())) for event, each in unsaved.items()))
        await asyncio.sleep(_ROUND_SECONDS)
