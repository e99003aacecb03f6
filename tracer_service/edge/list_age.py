"""How current the edge's copy of a revocation list is, from the status file that refresh.js writes."""

import json
from collections.abc import Iterable
from contextlib import suppress
from pathlib import Path
from typing import Any

_STALE_SECONDS = 10
# nginx logs a request when it ends. For a slow viewer, that can be this long after the request refreshed the list.
_LONGEST_REQUEST_SECONDS = 60
_IN_USE_SECONDS = 60


def list_state(status_files: Iterable[Path], first_served: float, last_served: float, now: float) -> dict[str, Any]:
    """Return the list's age and whether it is stale, from the first readable status file.

    An idle edge's list is old but not stale, because the next request refreshes it.
    """
    status = _read(status_files)
    confirmed = status.get("confirmed", 0) / 1000
    behind = last_served - (confirmed or first_served)
    is_failing = behind > (_LONGEST_REQUEST_SECONDS if status.get("answered") else _STALE_SECONDS)
    return {
        "list_age_seconds": round(max(now - confirmed, 0), 1) if confirmed else None,
        "stale": is_failing and now - last_served < _IN_USE_SECONDS,
    }


def _read(status_files: Iterable[Path]) -> dict[str, Any]:
    for path in status_files:
        with suppress(OSError, ValueError, TypeError):
            return dict(json.loads(path.read_bytes()))
    return {}
