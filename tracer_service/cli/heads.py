"""Publishing an origin's head, and reading the event's head, by which two origins agree.

This runs apart from the following, so that viewers play on while the broker or the service is away.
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

from tracer_service.bus.connection import BrokerUnavailable, PublishRefused
from tracer_service.cli.options import Remote
from tracer_service.cli.output import note
from tracer_service.client.api import ApiError, Client
from tracer_service.client.detector import Detector
from tracer_service.delivery.origin.core.standby import Anchor, Head, Turns
from tracer_service.delivery.origin.follower import Follower

_READ_SECONDS = 1.0


class HeadReporter:
    def __init__(
        self,
        event: str,
        remote: Remote,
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
        self._has_reported = self._has_warned = False
        if described and described["head"] is not None:
            self._hear(described)
            follower.schedule.hear(described["head"], self._turns.anchor)

    def pass_on(self) -> None:
        """Tell the follower what another origin has published. Call it between looks."""
        if self._turns.is_standby and self._turns.published is not None:
            self._follower.schedule.hear(self._turns.published, self._turns.anchor)

    def offer(self, head: Head | None) -> None:
        if head and head != self._newest:
            # An unmarked segment is reported even if a marked one follows before it could be sent.
            overtaken = self._unsent and not self._turns.is_standby and self._unsent.unmarked
            self._newest, self._unsent = head, replace(head, unmarked=head.unmarked or overtaken or None)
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
        """It ends only if the broker refuses the first head."""
        while True:
            try:
                async with self.connected(patience=2) as packager, self._remote.client() as client:
                    while True:
                        await self._exchange(packager, client)
            except (BrokerUnavailable, ApiError) as error:
                if isinstance(error, PublishRefused) and error.denied and not self._has_reported:
                    raise
                if not self._has_warned:
                    note(f"warning: the head is not being published, so new tokens fall behind the stream: {error}")
                self._has_warned = True
                await asyncio.sleep(1)

    async def _exchange(self, packager: Detector, client: Client) -> None:
        with suppress(TimeoutError):
            await asyncio.wait_for(self._wake.wait(), _READ_SECONDS)
        self._wake.clear()
        # The head goes through the broker, so it is published even while the service's API is away.
        with suppress(ApiError, TimeoutError):
            self._hear(await asyncio.wait_for(client.event(self._event), _READ_SECONDS))
        if not (unsent := self._unsent) or not (head := self._turns.to_publish(unsent, time.monotonic())):
            return
        await _send(packager, head)
        if self._unsent is unsent:
            self._unsent = None if unsent == self._newest else self._newest
        if self._has_warned:
            note("The head is being published again.")
        self._has_reported, self._has_warned = True, False

    def _hear(self, described: dict[str, Any]) -> None:
        self._turns.hear(described["head"], Anchor.read(described.get("head_anchor")), time.monotonic())


def _name_of(out: Path) -> str:
    """The same after a restart, or the origin would take its own last head for another origin's, and wait."""
    return hashlib.sha256(repr((socket.gethostname(), out.resolve(), out.stat().st_ino)).encode()).hexdigest()[:8]


async def _send(packager: Detector, head: Head) -> None:
    anchor = head.anchor.encoded() if head.anchor else None
    await packager.report_head(head.segment, bool(head.unmarked), head.unmarked, head.ended, anchor)
