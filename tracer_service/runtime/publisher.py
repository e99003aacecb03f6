"""This replica's outgoing MQTT connection: notices from the outbox, and reports of what was refused."""

import asyncio
import json
from collections import deque
from collections.abc import Sequence
from typing import Any

from tracer_service.bus import topics
from tracer_service.bus.address import BrokerAddress
from tracer_service.bus.connection import BrokerUnavailable, Connection, connect
from tracer_service.runtime.loops import woken
from tracer_service.store.event import now

# Reports are advice, unlike notices: in a flood the oldest are dropped, and the metrics still count them.
_MAX_REPORTS = 10_000


class Publisher:
    name = "mqtt"
    batch = 100
    # A refused attempt costs our own broker nothing.
    patience = 0.5

    def __init__(self, address: BrokerAddress) -> None:
        self._address = address
        self._connection: Connection | None = None
        self._reports: deque[tuple[str, bytes]] = deque(maxlen=_MAX_REPORTS)
        self._reported = asyncio.Event()

    @property
    def connected(self) -> bool:
        return self._connection is not None and self._connection.alive

    async def stay_connected(self) -> None:
        async with connect(self._address) as connection:
            self._connection = connection
            try:
                while True:
                    connection.check()
                    if self._reports:
                        count = min(len(self._reports), self.batch)
                        await connection.publish([self._reports.popleft() for _ in range(count)])
                    else:
                        await woken(self._reported, 0.25)
            finally:
                self._connection = None

    async def deliver(self, notices: Sequence[dict[str, Any]]) -> None:
        if self._connection is None:
            raise BrokerUnavailable(f"not connected to the broker at {self._address}")
        await self._connection.publish(
            (topics.notice(notice["event"], notice["type"]), json.dumps(notice).encode()) for notice in notices
        )

    async def close(self) -> None:
        """The connection ends with `stay_connected`."""

    def report(self, event: str, reason: str, cause: str, **details: Any) -> None:
        report = {"event": event[:256], "reason": reason, "cause": cause, **details, "time": now()}
        self._reports.append((topics.rejected(event), json.dumps(report).encode()))
        self._reported.set()
