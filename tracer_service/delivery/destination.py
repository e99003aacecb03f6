"""What the outbox needs of a place that notices go to."""

from collections.abc import Sequence
from typing import Any, Protocol

import httpx

TIMEOUT = 10.0


class DeliveryFailed(Exception):
    """The destination did not confirm. The same notices will be offered again."""


class Destination(Protocol):
    name: str
    # The most notices that one call takes.
    batch: int

    async def deliver(self, notices: Sequence[dict[str, Any]]) -> None:
        """Deliver all of them in order, or raise DeliveryFailed."""


async def post(client: httpx.AsyncClient, url: str, body: bytes, headers: dict[str, str]) -> None:
    """Errors name the host alone: the rest of a webhook's address is often a secret."""
    host = httpx.URL(url).host
    try:
        reply = await client.post(
            url, content=body, headers=headers | {"Content-Type": "application/json"}, timeout=TIMEOUT
        )
    except httpx.HTTPError as error:
        raise DeliveryFailed(f"{host}: {type(error).__name__}") from None
    if not reply.is_success:
        raise DeliveryFailed(f"{host} answered {reply.status_code}: {reply.text[:200]}")
