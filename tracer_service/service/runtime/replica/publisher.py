"""This replica's outgoing MQTT connection: notices from the outbox, and reports of what was refused."""

import asyncio
import json
import time
from collections import deque
from collections.abc import Sequence
from typing import Any

from tracer_service.protocol.bus import topics
from tracer_service.protocol.bus.address import BrokerAddress
from tracer_service.protocol.bus.connection import BrokerUnavailable, Connection, PublishRefused, connect_to_publish
from tracer_service.service.notices.destination import NoticesRefused
from tracer_service.service.runtime.replica.loops import woken
from tracer_service.service.store.event import now
from tracer_service.system.log import Log
from tracer_service.system.troubles import Troubles

log = Log(__name__)
# Unlike notices, refusal reports may be lost. Past this limit the oldest are dropped; metrics still count them.
_MAX_REPORTS = 10_000


class Publisher:
    name = "mqtt"
    batch = 100
    # Retry quickly, because failed attempts cost the broker almost nothing.
    patience = 0.5

    def __init__(self, address: BrokerAddress) -> None:
        self._address = address
        self._connection: Connection | None = None
        self._reports: deque[tuple[str, bytes]] = deque(maxlen=_MAX_REPORTS)
        self._reported = asyncio.Event()
        self._troubles = Troubles(log, time.monotonic)

    @property
    def connected(self) -> bool:
        return self._connection is not None and self._connection.alive

    async def stay_connected(self) -> None:
        async with connect_to_publish(self._address) as connection:
            self._connection = connection
            try:
                while True:
                    connection.check()
                    if self._reports:
                        await self._send_reports(connection)
                    else:
                        await woken(self._reported, 0.25)
            finally:
                self._connection = None

    async def deliver(self, notices: Sequence[dict[str, Any]]) -> None:
        if self._connection is None:
            raise BrokerUnavailable(f"not connected to the broker at {self._address}")
        try:
            await self._connection.publish(
                (topics.notice(notice["event"], notice["type"]), json.dumps(notice).encode()) for notice in notices
            )
        except PublishRefused as refusal:
            raise NoticesRefused(str(refusal), {notices[place]["id"] for place in refusal.places}) from None

    async def close(self) -> None:
        """Do nothing: the connection closes when `stay_connected` is cancelled."""

    def report(self, event: str, reason: str, cause: str, **details: Any) -> None:
        report = {"event": event[:256], "reason": reason, "cause": cause, **details, "time": now()}
        self._reports.append((topics.rejected(event), json.dumps(report).encode()))
        self._reported.set()

    async def _send_reports(self, connection: Connection) -> None:
        try:
            await connection.publish([self._reports.popleft() for _ in range(min(len(self._reports), self.batch))])
        except PublishRefused as refusal:
            self._troubles.warn("detectors cannot be told what was refused", cause=str(refusal))
