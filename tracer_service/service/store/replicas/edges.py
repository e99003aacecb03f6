"""The edges that have reported. One that goes silent stays listed, so that it can be shown as down."""

import time
from dataclasses import dataclass
from typing import Any, Literal

from tracer_service.service.store import keys
from tracer_service.service.store.connection.database import Database
from tracer_service.service.store.replicas import leases

State = Literal["alive", "stale", "wrong-keys", "down", "stopped"]
SILENT_SECONDS = 15
_LISTED_SECONDS = 24 * 3600


@dataclass(frozen=True)
class Edge:
    # Seconds since the epoch.
    reported: float
    # For each event that it has served: `list_age_seconds` at that time, and `stale`.
    events: dict[str, dict[str, Any]]
    lost: int
    stopped: bool
    # Whether it lacks the keys of the tokens that the service issues.
    wrong_keys: bool = False

    @property
    def silent_seconds(self) -> float:
        return max(time.time() - self.reported, 0)

    @property
    def state(self) -> State:
        if self.stopped:
            return "stopped"
        if self.silent_seconds > SILENT_SECONDS:
            return "down"
        if self.wrong_keys:
            return "wrong-keys"
        return "stale" if any(each["stale"] for each in self.events.values()) else "alive"

    @property
    def is_running(self) -> bool:
        return self.state not in ("down", "stopped")


async def announce(db: Database, name: str, edge: Edge) -> dict[str, Edge]:
    """Store this edge's report, and return all the listed edges."""
    return _parsed(await leases.announce(db, keys.EDGES, name, vars(edge), _LISTED_SECONDS))


async def listed(db: Database) -> dict[str, Edge]:
    return _parsed(await leases.announced(db, keys.EDGES))


async def forget(db: Database, name: str) -> bool:
    return bool(await db.call("HDEL", keys.EDGES, name))


def _parsed(stored: dict[str, Any]) -> dict[str, Edge]:
    return {name: Edge(**fields) for name, fields in sorted(stored.items())}
