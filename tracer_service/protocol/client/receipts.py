"""Checking that the service stored published detections. The broker's acknowledgement does not show that."""

import asyncio
import time
from collections import Counter
from contextlib import AsyncExitStack
from typing import Any

from tracer_service.cli.options import Remote
from tracer_service.cli.output import note
from tracer_service.errors import UserError
from tracer_service.protocol.bus import topics
from tracer_service.protocol.client.api import ApiError, Client

# Reasons that are only warnings: the service accepted the message anyway.
_WARNINGS = {"implausible_jump", "conflict"}
_WHOLE_EVENT = {"closed_event", "unknown_event"}
_LOGGED = ("scored", "tainted", "erased", "duplicates", "unused", "backlog")
# Without the API, success is assumed if no refusal arrives within this time.
_QUIET_SECONDS = 1.5
_TIMEOUT_SECONDS = 20.0
_POLL_SECONDS = 0.05


class Receipts:
    """Tracks whether published detections were stored or refused. `client` is None if the sender has no API access."""

    def __init__(self, event: str, client: Client | None, described: dict[str, Any]) -> None:
        self._event, self._client, self.described = event, client, described
        self._old_refusals = described.get("refusals", [])
        self._expected: Counter[str] = Counter()
        self._warned: set[tuple[str, str]] = set()
        self.refused: dict[str, str] = {}
        self.event_refused = False

    async def expect(self, feed: str, count: int) -> None:
        """Record that `count` detections are about to be published.

        Call this first, to read the feed's earlier count.
        """
        if feed not in self._expected:
            self._expected[feed] = await self._logged(feed)
        self._expected[feed] += count

    def hear(self, report: dict[str, Any]) -> None:
        reason, cause = report["reason"], str(report["cause"])
        feed = report.get("feed") or topics.split(str(report.get("topic", "")))[2]
        if reason in _WHOLE_EVENT and self._expected:
            self.refused = dict.fromkeys(self._expected, cause)
            self.event_refused = True
        elif feed in self._expected and (feed, reason) not in self._warned:
            self._warned.add((feed, reason))
            note(f"{'warning' if reason in _WARNINGS else 'refused'}: feed {feed}: {cause}")
            if reason not in _WARNINGS:
                self.refused[feed] = cause

    async def collect(self) -> None:
        """Wait until the service has stored every detection.

        Raise with the cause if it refuses some or takes too long.
        """
        began, waiting = time.monotonic(), set(self._expected)
        while waiting := waiting - self.refused.keys():
            if time.monotonic() - began > (_TIMEOUT_SECONDS if self._client else _QUIET_SECONDS):
                break
            await asyncio.sleep(_POLL_SECONDS)
            waiting = {feed for feed in waiting if await self._logged(feed) < self._expected[feed]}
            if waiting:
                await self._read_refusals()
        if self.refused:
            feed, cause = next(iter(self.refused.items()))
            more = f" and {len(self.refused) - 1:,} more" * (len(self.refused) > 1)
            rest = "; no other feed was refused" * (len(self.refused) < len(self._expected))
            raise UserError(f"the service refused detections of feed {feed}{more}: {cause}{rest}")
        if waiting and self._client:
            raise TimeoutError(
                f"the broker has the detections, but the service has not stored them after {_TIMEOUT_SECONDS:.0f} s; "
                "check that it is ready and uses this broker. Sending them again under the same feed names is harmless"
            )

    async def _logged(self, feed: str) -> int:
        try:
            view = await self._client.feed(self._event, feed) if self._client else {}
        except ApiError as error:
            self._raise_unless_temporary(error)
            return 0
        return sum(view.get(name, 0) for name in _LOGGED)

    async def _read_refusals(self) -> None:
        """Read refusals from the API too: the `rejected` topic is best effort and the broker's ACL may block
        it.
        """
        try:
            described = await self._client.event(self._event) if self._client else {}
        except ApiError as error:
            return self._raise_unless_temporary(error)
        for refusal in described.get("refusals", []):
            if refusal not in self._old_refusals:
                self.hear(refusal)

    @staticmethod
    def _raise_unless_temporary(error: ApiError) -> None:
        if error.status != 404 and not error.temporary:
            raise error


async def open_receipts(stack: AsyncExitStack, remote: Remote, event: str, api_is_optional: bool) -> Receipts:
    if remote.token:
        client = await stack.enter_async_context(remote.client())
        try:
            return Receipts(event, client, await client.event(event))
        except ApiError:
            if not api_is_optional:
                raise
    return Receipts(event, None, {})
