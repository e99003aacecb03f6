"""Finding the event's segment length and number of variants."""

import asyncio
import json
from contextlib import suppress
from pathlib import Path

from tracer_service.errors import UserError
from tracer_service.protocol.client.api import ApiError
from tracer_service.protocol.client.detector import ServiceAccess
from tracer_service.system.log import Log

log = Log(__name__)
_SHORTEST_SEGMENT_SECONDS = 0.5
_FILE, _VERSION, _SERVICE_PATIENCE_SECONDS = ".encode.json", 1, 2.0


async def of(
    service: ServiceAccess | None, event: str, seconds: float | None, variants: int | None, folder: Path | None = None
) -> tuple[float, int]:
    """The service is asked only if `seconds` is None.

    Its answer is saved in `folder`, so that the encoder can start again while the service is down.
    """
    if seconds is None:
        assert service
        seconds, actual = await _asked(service, event, folder)
        if variants not in (None, actual):
            raise UserError(f"event {event} has {actual} variants, not {variants}")
        variants = actual
    if seconds < _SHORTEST_SEGMENT_SECONDS:
        raise UserError(
            f"segments of {seconds:g} s are too short to carry the mark; "
            f"create the event with --segment-seconds {_SHORTEST_SEGMENT_SECONDS} or more"
        )
    return seconds, variants or 2


async def _asked(service: ServiceAccess, event: str, folder: Path | None) -> tuple[float, int]:
    saved = None
    with suppress(OSError, ValueError, KeyError, TypeError):
        stored = json.loads((folder / _FILE).read_bytes()) if folder else {}
        if (stored["version"], stored["event"]) == (_VERSION, event):
            saved = float(stored["segment_seconds"]), int(stored["variants"])
    try:
        async with service.client() as client, asyncio.timeout(_SERVICE_PATIENCE_SECONDS if saved else None):
            described = await client.event(event)
    except (ApiError, TimeoutError) as error:
        if not saved or (isinstance(error, ApiError) and not error.temporary):
            raise
        log.warning(f"using the segment length saved in {folder}: {str(error) or 'the service does not answer'}")
        return saved
    # A service of an earlier release knows only two variants.
    seconds, variants = float(described["segment_seconds"]), described.get("variants", 2)
    if folder and (seconds, variants) != saved:
        folder.mkdir(parents=True, exist_ok=True)
        stored = {"version": _VERSION, "event": event, "segment_seconds": seconds, "variants": variants}
        (folder / _FILE).write_text(json.dumps(stored) + "\n")
    return seconds, variants
