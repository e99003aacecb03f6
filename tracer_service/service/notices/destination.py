"""The interface between the outbox and a destination for notices, such as a webhook, and posting to one."""

import time
from collections.abc import Collection, Sequence
from contextlib import suppress
from datetime import datetime
from email.utils import parsedate_to_datetime
from typing import Any, Protocol

import httpx

from tracer_service.system import http

TIMEOUT = 10.0
# The pause after a 429 reply that has no retry time, and the upper limit on a retry time that a reply asks for.
_USUAL_PAUSE, _LONGEST_PAUSE = 10.0, 300.0


class DeliveryFailed(Exception):
    """The destination did not confirm. The same notices will be offered again, after at least `pause` seconds."""

    def __init__(self, cause: str, pause: float = 0.0, status: int | None = None) -> None:
        super().__init__(cause)
        self.pause, self.status = pause, status


class NoticesRefused(DeliveryFailed):
    """The destination accepted every notice except those with these ids. Other users' notices can still be sent."""

    def __init__(self, cause: str, ids: Collection[str]) -> None:
        super().__init__(cause)
        self.ids = ids


class Destination(Protocol):
    name: str
    # The most new notices in one call to `deliver`. Stuck notices for the same users are added to these.
    batch: int
    # The longest pause between retries while the destination is failing, in seconds.
    patience: float

    async def deliver(self, notices: Sequence[dict[str, Any]]) -> None:
        """Deliver all the notices in order, or raise DeliveryFailed."""

    async def close(self) -> None: ...


def client_for(url: str) -> httpx.AsyncClient:
    return http.async_client(httpx.URL(url), timeout=TIMEOUT)


async def post(client: httpx.AsyncClient, url: str, body: bytes, headers: dict[str, str]) -> None:
    """POST a JSON body, or raise DeliveryFailed.

    Errors name only the host, because the rest of a webhook's URL is often a secret.
    """
    host = httpx.URL(url).host
    try:
        reply = await client.post(url, content=body, headers=headers | {"Content-Type": "application/json"})
    except http.FAILURES as error:
        raise DeliveryFailed(f"{host}: {type(error).__name__}") from None
    if not reply.is_success:
        pause = min(max(_pause(reply.headers), 1), _LONGEST_PAUSE) if reply.status_code == 429 else 0
        cause = f"{host} answered {reply.status_code}: {reply.text[:200]}".removesuffix(": ")
        raise DeliveryFailed(cause, pause, reply.status_code)


def _pause(headers: httpx.Headers) -> float:
    """Return the seconds to wait. Retry-After holds seconds or an HTTP date, and Akamai sends X-RateLimit-Next."""
    asked = headers.get("Retry-After") or headers.get("X-RateLimit-Next", "")
    if asked.isdecimal():
        return float(asked)
    for parse in (datetime.fromisoformat, parsedate_to_datetime):
        with suppress(ValueError, OverflowError):
            return parse(asked).timestamp() - time.time()
    return _USUAL_PAUSE
