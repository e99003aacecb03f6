"""Notices as signed HTTP requests, with the headers of Standard Webhooks."""

import base64
import hmac
import json
import time
from collections.abc import Collection, Sequence
from typing import Any

from tracer_service.service.notices.destination import DeliveryFailed, NoticesRefused, client_for, post

# No reply, or a status that means that the whole receiver is unavailable. Any other failure may concern just one
# notice.
_UNAVAILABLE = (None, 408, 429, 502, 503, 504)


def secret_bytes(secret: str) -> bytes:
    """Decode the secret. One with the standard's "whsec_" prefix is base64, and any other is used as it is."""
    encoded = secret.removeprefix("whsec_")
    return secret.encode() if encoded == secret else base64.b64decode(encoded, validate=True)


class Webhook:
    name = "webhook"
    batch = 1
    patience = 10.0

    def __init__(self, url: str, secret: str, kinds: Collection[str]) -> None:
        """Notices whose type is not in `kinds` count as delivered without being sent."""
        self._client, self._url, self._secret, self._kinds = client_for(url), url, secret_bytes(secret), kinds

    async def deliver(self, notices: Sequence[dict[str, Any]]) -> None:
        for place, notice in enumerate(notices):
            try:
                if notice["type"] in self._kinds:
                    await self._post(notice)
            except DeliveryFailed as failure:
                if failure.status in _UNAVAILABLE:
                    raise
                raise NoticesRefused(str(failure), {each["id"] for each in notices[place:]}) from None

    async def _post(self, notice: dict[str, Any]) -> None:
        body, sent = json.dumps(notice).encode(), str(int(time.time()))
        signature = hmac.digest(self._secret, f"{notice['id']}.{sent}.".encode() + body, "sha256")
        headers = {
            "webhook-id": notice["id"],
            "webhook-timestamp": sent,
            "webhook-signature": f"v1,{base64.b64encode(signature).decode()}",
        }
        await post(self._client, self._url, body, headers)

    async def close(self) -> None:
        await self._client.aclose()
