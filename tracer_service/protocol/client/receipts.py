"""Checking that the service stored published detections. The broker's acknowledgement does not show that."""

import asyncio
import json
import time
from collections import Counter
from collections.abc import AsyncIterator, Callable
from contextlib import asynccontextmanager, nullcontext, suppress
from typing import Any

from tracer_service.errors import UserError
from tracer_service.protocol.bus import topics
from tracer_service.protocol.bus.address import BrokerAddress
from tracer_service.protocol.bus.connection import BrokerUnavailable, connect
from tracer_service.protocol.client.api import ApiError, Client
from tracer_service.protocol.client.detector import PATIENCE_SECONDS, Detector, ServiceAccess
from tracer_service.system.log import Log
from tracer_service.system.troubles import Troubles

log = Log(__name__)
# Reasons that are only warnings: the service accepted the message anyway.
_WARNINGS = {"implausible_jump", "conflict"}
_WHOLE_EVENT = {"closed_event", "unknown_event"}
_LOGGED = ("scored", "tainted", "erased", "duplicates", "unused", "backlog")
# Without the API, success is assumed if no refusal arrives within this time.
_QUIET_SECONDS = 1.5
_TIMEOUT_SECONDS = 20.0
_POLL_SECONDS, _RETRY_SECONDS = 0.05, 1.0


class Receipts:
    """Tracks whether published detections were stored or refused. `client` is None if the sender has no API access."""

    def __init__(self, event: str, client: Client | None, described: dict[str, Any]) -> None:
        self._event, self._client, self.described = event, client, described
        self._old_refusals = described.get("refusals", [])
        self._expected: Counter[str] = Counter()
        self._troubles = Troubles(log, time.monotonic)
        self._refused: dict[str, str] = {}
        self.event_refused = False

    @staticmethod
    @asynccontextmanager
    async def open(service: ServiceAccess, event: str, api_is_optional: bool) -> AsyncIterator["Receipts"]:
        async with service.client() if service.token else nullcontext() as client:
            try:
                receipts = Receipts(event, client, await client.event(event) if client else {})
            except ApiError:
                if not api_is_optional:
                    raise
                receipts = Receipts(event, None, {})
            yield receipts

    @asynccontextmanager
    async def detector(
        self, broker: BrokerAddress, patience: float = PATIENCE_SECONDS, on_refusal: Callable[[], None] = lambda: None
    ) -> AsyncIterator[Detector]:
        """Yield a Detector, and listen for refusals while it is in use. The block ends with `collect`."""

        def hear(report: dict[str, Any]) -> None:
            self._hear(report)
            if self._refused:
                on_refusal()

        async with Detector(broker, self._event, patience) as detector, _listening(broker, self._event, hear) as cause:
            if cause:
                log.warning(f"cannot subscribe to reports of refused detections: {cause}")
            yield detector
            await self.collect()

    async def expect(self, feed: str, count: int) -> None:
        """Record that `count` detections are about to be published.

        Call this first, to read the feed's earlier count.
        """
        if feed not in self._expected:
            self._expected[feed] = await self._logged(feed)
        self._expected[feed] += count

    def _hear(self, report: dict[str, Any]) -> None:
        reason, cause = report["reason"], str(report["cause"])
        feed = report.get("feed") or topics.split(str(report.get("topic", "")))[2]
        if reason in _WHOLE_EVENT and self._expected:
            self._refused = dict.fromkeys(self._expected, cause)
            self.event_refused = True
        elif feed in self._expected and reason in _WARNINGS:
            self._troubles.warn(f"feed {feed}: {cause}", f"{feed}/{reason}")
        elif feed in self._expected:
            self._troubles.warn(f"the service refuses feed {feed}: {cause}", f"{feed}/{reason}")
            self._refused[feed] = cause

    async def collect(self) -> None:
        """Wait until the service has stored every detection.

        Raise with the cause if it refuses some or takes too long.
        """
        began, waiting = time.monotonic(), set(self._expected)
        while waiting := waiting - self._refused.keys():
            if time.monotonic() - began > (_TIMEOUT_SECONDS if self._client else _QUIET_SECONDS):
                break
            await asyncio.sleep(_POLL_SECONDS)
            waiting = {feed for feed in waiting if await self._logged(feed) < self._expected[feed]}
            if waiting:
                await self._read_refusals()
        if self._refused:
            feed, cause = next(iter(self._refused.items()))
            more = f" and {len(self._refused) - 1:,} more" if len(self._refused) > 1 else ""
            rest = "; no other feed was refused" if len(self._refused) < len(self._expected) else ""
            raise UserError(f"the service refused detections of feed {feed}{more}: {cause}{rest}")
        if waiting and self._client:
            raise TimeoutError(
                f"the broker has the detections, but the service has not stored them after {_TIMEOUT_SECONDS:.0f} s; "
                "check that it is ready and uses this broker. Sending them again under the same feed names is harmless"
            )

    async def seconds_needed(self, feed: str) -> int | None:
        """How much more video the feed needs for a catch, once it has been traced. None if that is not known."""
        with suppress(ApiError, TimeoutError):
            async with asyncio.timeout(_TIMEOUT_SECONDS):
                while self._client:
                    if not (view := await self._client.feed(self._event, feed))["backlog"]:
                        return view.get("seconds_needed")
                    await asyncio.sleep(_POLL_SECONDS)
        return None

    async def _logged(self, feed: str) -> int:
        try:
            view = await self._client.feed(self._event, feed) if self._client else {}
        except ApiError as error:
            self._raise_unless_temporary(error)
            return 0
        return sum(view.get(name, 0) for name in _LOGGED)

    async def _read_refusals(self) -> None:
        """Read refusals from the API too: the `rejected` topic is best effort, and an ACL may block it."""
        try:
            described = await self._client.event(self._event) if self._client else {}
        except ApiError as error:
            return self._raise_unless_temporary(error)
        for refusal in described.get("refusals", []):
            if refusal not in self._old_refusals:
                self._hear(refusal)

    @staticmethod
    def _raise_unless_temporary(error: ApiError) -> None:
        if error.status != 404 and not error.temporary:
            raise error


@asynccontextmanager
async def _listening(
    broker: BrokerAddress, event: str, on_report: Callable[[dict[str, Any]], None]
) -> AsyncIterator[str | None]:
    """Call `on_report` for each message on the event's `rejected` topic. Yield None once subscribed, or the error."""
    started: asyncio.Future[str | None] = asyncio.get_running_loop().create_future()

    async def listen() -> None:
        async with connect(broker) as connection:
            await connection.subscribe(topics.rejected(event))
            if not started.done():
                started.set_result(None)
            while True:
                taken = await connection.take()
                connection.acknowledge(taken)
                for message in taken:
                    with suppress(ValueError, TypeError, KeyError):
                        on_report(dict(json.loads(message.payload)))

    async def keep_listening() -> None:
        while True:
            try:
                await listen()
            except BrokerUnavailable as error:
                if not started.done():
                    return started.set_result(str(error))
                await asyncio.sleep(_RETRY_SECONDS)

    task = asyncio.create_task(keep_listening())
    try:
        yield await started
    finally:
        task.cancel()
        await asyncio.wait([task])
