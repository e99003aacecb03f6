"""Notices as signed HTTP requests, with the headers of Standard Webhooks."""

import base64
import hmac
import json
import time
from collections.abc import Sequence
from typing import Any

from tracer_service.delivery.http import client_for, post


def secret_bytes(secret: str) -> bytes:
    """A secret in the standard's "whsec_" form is base64; any other is used as it stands."""
    encoded = secret.removeprefix("whsec_")
    return secret.encode() if encoded == secret else base64.b64decode(encoded, validate=True)


class Webhook:
    name = "webhook"
    batch = 1
    patience = 10.0

    def __init__(self, url: str, secret: str) -> None:
        self._client, self._url, self._secret = client_for(url), url, secret_bytes(secret)

    async def deliver(self, notices: Sequence[dict[str, Any]]) -> None:
        for notice in notices:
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
