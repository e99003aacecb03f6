"""Akamai's Access Revocation API, version 2."""

import json
from collections.abc import Sequence
from typing import Any

import httpx
import requests
from akamai.edgegrid import EdgeGridAuth

from tracer_service.delivery.destination import post

MIN_DURATION = 1800


class AkamaiRevocation:
    name = "akamai"
    # The API's limit for one call.
    batch = 5000

    def __init__(
        self,
        client: httpx.AsyncClient,
        url: str,
        list_id: int,
        duration: int,
        credentials: tuple[str, str, str],
    ) -> None:
        """`credentials` are the client token, the client secret and the access token."""
        self._client, self._duration = client, duration
        self._base = f"{url.rstrip('/')}/taas/v2/revocation-lists/{list_id}/identifiers"
        self._sign = EdgeGridAuth(*credentials)

    async def deliver(self, notices: Sequence[dict[str, Any]]) -> None:
        # The list is a set, so each account's last notice decides.
        latest = {
            notice["revocation_id"]: notice["type"]
            for notice in notices
            if notice["type"] in ("disconnect", "reinstatement")
        }
        # Removals go first: they must not wait behind additions that a full list refuses.
        if restored := [account for account, kind in latest.items() if kind == "reinstatement"]:
            await self._post("remove", restored)
        if revoked := [account for account, kind in latest.items() if kind == "disconnect"]:
            await self._post("add", [{"id": account, "durationSeconds": self._duration} for account in revoked])

    async def _post(self, operation: str, document: list[Any]) -> None:
        url, body = f"{self._base}/{operation}", json.dumps(document).encode()
        # Akamai's signer knows only the requests library, so it signs a twin of the request.
        signed = self._sign(requests.Request("POST", url, data=body).prepare())
        await post(self._client, url, body, {"Authorization": signed.headers["Authorization"]})
