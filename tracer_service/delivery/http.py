"""Posting to somebody else's server."""

import time
from contextlib import suppress
from datetime import datetime
from email.utils import parsedate_to_datetime

import httpx

from tracer_service.delivery.destination import DeliveryFailed
from tracer_service.network import proxies

TIMEOUT = 10.0
# For a 429 that names no time, and for one that names a time too far off to believe.
_USUAL_PAUSE, _LONGEST_PAUSE = 10.0, 300.0


def client_for(url: str) -> httpx.AsyncClient:
    return httpx.AsyncClient(transport=proxies.transport(httpx.URL(url)), timeout=TIMEOUT)


async def post(client: httpx.AsyncClient, url: str, body: bytes, headers: dict[str, str]) -> None:
    """Errors name the host alone: the rest of a webhook's address is often a secret."""
    host = httpx.URL(url).host
    try:
        reply = await client.post(url, content=body, headers=headers | {"Content-Type": "application/json"})
    except proxies.FAILURES as error:
        raise DeliveryFailed(f"{host}: {type(error).__name__}") from None
    if not reply.is_success:
        pause = min(max(_pause(reply.headers), 1), _LONGEST_PAUSE) if reply.status_code == 429 else 0
        cause = f"{host} answered {reply.status_code}: {reply.text[:200]}".removesuffix(": ")
        raise DeliveryFailed(cause, pause, reply.status_code)


def _pause(headers: httpx.Headers) -> float:
    """Retry-After holds seconds or an HTTP date. Akamai's APIs send a time in X-RateLimit-Next."""
    asked = headers.get("Retry-After") or headers.get("X-RateLimit-Next", "")
    if asked.isdecimal():
        return float(asked)
    for parse in (datetime.fromisoformat, parsedate_to_datetime):
        with suppress(ValueError, OverflowError):
            return parse(asked).timestamp() - time.time()
    return _USUAL_PAUSE
