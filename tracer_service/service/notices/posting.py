"""Sending HTTP POST requests to a destination for notices."""

import time
from contextlib import suppress
from datetime import datetime
from email.utils import parsedate_to_datetime

import httpx

from tracer_service.service.notices.destination import DeliveryFailed
from tracer_service.system import http

TIMEOUT = 10.0
# The pause after a 429 reply that has no retry time, and the upper limit on a retry time that a reply asks for.
_USUAL_PAUSE, _LONGEST_PAUSE = 10.0, 300.0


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
