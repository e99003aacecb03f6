"""Finding the event's segment length. It is saved, so that the encoder can start again while the service is down."""

import asyncio
import json
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path

from tracer_service.protocol.client.api import ApiError, Client

FILE, _VERSION = ".encode.json", 1
_PATIENCE_SECONDS = 2.0


async def of_event(client: Client, event: str, out: Path, say: Callable[[str], None]) -> float:
    saved = _saved(out / FILE, event)
    try:
        async with asyncio.timeout(saved and _PATIENCE_SECONDS):
            seconds = float((await client.event(event))["segment_seconds"])
    except (ApiError, TimeoutError) as error:
        if not saved or (isinstance(error, ApiError) and not error.temporary):
            raise
        say(f"warning: using the segment length saved in {out}: {str(error) or 'the service does not answer'}")
        return saved
    if seconds != saved:
        out.mkdir(parents=True, exist_ok=True)
        (out / FILE).write_text(json.dumps({"version": _VERSION, "event": event, "segment_seconds": seconds}) + "\n")
    return seconds


def _saved(file: Path, event: str) -> float | None:
    with suppress(OSError, ValueError, KeyError, TypeError):
        stored = json.loads(file.read_bytes())
        if (stored["version"], stored["event"]) == (_VERSION, event):
            return float(stored["segment_seconds"])
    return None
