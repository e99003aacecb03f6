"""Akamai's Access Revocation API, version 2."""

import asyncio
import json
import time
from collections.abc import Iterator, Sequence
from typing import Any

import requests
from akamai.edgegrid import EdgeGridAuth

from tracer_service.service.notices.destination import DeliveryFailed, NoticesRefused, client_for, post

MIN_DURATION = 1800
# The API allows 60 calls a minute.
_SECONDS_BETWEEN_CALLS = 1.05


class AkamaiRevocation:
    name = "akamai"
    # The API's limit for one call.
    batch = 5000
    patience = 10.0

    def __init__(self, url: str, list_id: int, duration: int, credentials: tuple[str, str, str]) -> None:
        """`credentials` are the client token, the client secret and the access token."""
        self._client, self._duration = client_for(url), duration
        self._base = f"{url.rstrip('/')}/taas/v2/revocation-lists/{list_id}/identifiers"
        self._sign = EdgeGridAuth(*credentials)
        self._next_call = 0.0

    async def deliver(self, notices: Sequence[dict[str, Any]]) -> None:
        # Only the last notice about each id matters, because the list is a set.
        latest = {account: (revokes, notice["id"]) for notice in notices for account, revokes in _changes(notice)}
        restored = [account for account, (revokes, _) in latest.items() if not revokes]
        revoked = [account for account, (revokes, _) in latest.items() if revokes]
        # Removals go first: they must not wait behind additions that a full list refuses.
        for first in range(0, len(restored), self.batch):
            await self._post("remove", restored[first : first + self.batch])
        for first in range(0, len(revoked), self.batch):
            accounts = revoked[first : first + self.batch]
            try:
                await self._post("add", [{"id": account, "durationSeconds": self._duration} for account in accounts])
            except DeliveryFailed as failure:
                if failure.pause:
                    raise
                raise NoticesRefused(str(failure), {latest[account][1] for account in revoked[first:]}) from None

    async def close(self) -> None:
        await self._client.aclose()

    async def _post(self, operation: str, document: list[Any]) -> None:
        await asyncio.sleep(self._next_call - time.monotonic())
        url, body = f"{self._base}/{operation}", json.dumps(document).encode()
        # Akamai's signer works only with the requests library, so build the same request there and copy its signature.
        signed = self._sign(requests.Request("POST", url, data=body).prepare())
        try:
            await post(self._client, url, body, {"Authorization": signed.headers["Authorization"]})
        finally:
            self._next_call = time.monotonic() + _SECONDS_BETWEEN_CALLS


def _changes(notice: dict[str, Any]) -> Iterator[tuple[str, bool]]:
    """Yield each revocation id that a notice changes, and whether it is revoked afterwards."""
    if "old_revocation_id" in notice:
        yield notice["old_revocation_id"], True
    elif notice["type"] in ("disconnect", "reinstatement"):
        yield notice["revocation_id"], notice["type"] == "disconnect"
