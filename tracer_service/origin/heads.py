"""Publishing an origin's head, and reading the event's head so that a standby origin stays in step.

This runs separately from following the packager, so that viewers keep playing if the broker or the service is down.
"""

import asyncio
import hashlib
import socket
import time
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager, suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

from tracer_service.origin.core.standby import Anchor, Head, Turns
from tracer_service.origin.follower import Follower
from tracer_service.protocol.bus.connection import BrokerUnavailable, PublishRefused
from tracer_service.protocol.client.api import ApiError, Client
from tracer_service.protocol.client.detector import Detector, ServiceAccess
from tracer_service.system.log import Log
from tracer_service.system.troubles import Troubles

log = Log(__name__)
_READ_SECONDS = 1.0


class HeadReporter:
    def __init__(
        self,
        event: str,
        remote: ServiceAccess,
        mqtt: str | None,
        follower: Follower,
        out: Path,
        described: dict[str, Any] | None,
    ) -> None:
        self._event, self._remote, self._mqtt, self._follower = event, remote, mqtt, follower
        self._turns = Turns(_name_of(out), follower.state.segment_seconds)
        self._newest: Head | None = None
        self._unsent: Head | None = None
        self._wake = asyncio.Event()
        self._has_reported, self._troubles = False, Troubles(log, time.monotonic)
        if described and described["head"] is not None:
            self._hear(described)
            follower.schedule.hear(described["head"], self._turns.anchor)

    def pass_on(self) -> None:
        """Tell the follower what the active origin has published. Call this only between calls to `Follower.look`."""
        if self._turns.is_standby and self._turns.published is not None:
            self._follower.schedule.hear(self._turns.published, self._turns.anchor)

    def offer(self, head: Head | None) -> None:
        if head and head != self._newest:
            # If an unmarked head is replaced before it was sent, carry its flag over, so that it is still reported.
            unsent_cause = self._unsent and not self._turns.is_standby and self._unsent.unmarked
            self._newest, self._unsent = head, replace(head, unmarked=head.unmarked or unsent_cause or None)
            self._wake.set()

    async def flush(self) -> None:
        deadline = time.monotonic() + 2
        while self._unsent and not self._turns.is_standby and time.monotonic() < deadline:
            await asyncio.sleep(0.02)

    @asynccontextmanager
    async def connected(self, **options: float) -> AsyncIterator[Detector]:
        async with Detector(await self._remote.broker(self._mqtt), self._event, **options) as packager:
            yield packager

    async def report_last(self, packager: Detector, head: Head) -> None:
        await _send(packager, replace(head, segment=max(head.segment, self._turns.published or 0), ended=True))

    async def run(self) -> None:
        """Publish heads until cancelled, reconnecting as needed.

        Raise only if the broker's ACL denies the first head.
        """
        while True:
            try:
                async with self.connected(patience=2) as packager, self._remote.client() as client:
                    while True:
                        await self._exchange(packager, client)
            except (BrokerUnavailable, ApiError) as error:
                if isinstance(error, PublishRefused) and error.denied and not self._has_reported:
                    raise
                text = f"the head is not being published, so new tokens fall behind the stream: {error}"
                self._troubles.warn(text, "head")
                await asyncio.sleep(1)

    async def _exchange(self, packager: Detector, client: Client) -> None:
        with suppress(TimeoutError):
            async with asyncio.timeout(_READ_SECONDS):
                await self._wake.wait()
        self._wake.clear()
        # Ignore API errors here. The head goes through the broker, so it can be published while the API is down.
        with suppress(ApiError, TimeoutError):
            async with asyncio.timeout(_READ_SECONDS):
                self._hear(await client.event(self._event))
        if not (unsent := self._unsent) or not (head := self._turns.to_publish(unsent, time.monotonic())):
            return
        await _send(packager, head)
        if self._unsent is unsent:
            self._unsent = None if unsent == self._newest else self._newest
        self._troubles.end("head", "The head is being published again.")
        self._has_reported = True

    def _hear(self, described: dict[str, Any]) -> None:
        self._turns.hear(described["head"], Anchor.read(described.get("head_anchor")), time.monotonic())


def _name_of(out: Path) -> str:
    """A name for this origin that survives restarts. Otherwise it would mistake its own last head for another's."""
    return hashlib.sha256(repr((socket.gethostname(), out.resolve(), out.stat().st_ino)).encode()).hexdigest()[:8]


async def _send(packager: Detector, head: Head) -> None:
    anchor = head.anchor.encoded() if head.anchor else None
    await packager.report_head(head.segment, bool(head.unmarked), head.unmarked or head.lacking, head.ended, anchor)
