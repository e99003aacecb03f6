"""An event's notices, kept in order."""

import json
from collections.abc import Sequence
from typing import Any

from tracer_service.service.store.connection.database import Database
from tracer_service.service.store.event import Event

Notice = dict[str, Any]

_PAGE = "return redis.call('LRANGE', KEYS[1], ARGV[1], ARGV[2])"


def creation(event: Event) -> str:
    identity = {"id": event.opaque_id("creation"), "type": "creation", "event": event.name}
    published = {"commitment": event.commitment, "settings": event.settings.as_stored()}
    return json.dumps(identity | published | {"time": event.created})


async def notices(db: Database, event: Event, first: int, count: int) -> list[Notice]:
    return await _page(db, event.keys.notices, first, count)


async def notices_at(db: Database, event: Event, places: Sequence[int]) -> list[Notice]:
    found = await db.many([("LINDEX", event.keys.notices, place) for place in places])
    return [json.loads(stored) for stored in found if stored]


async def to_deliver(db: Database, event: Event, first: int, count: int) -> list[Notice]:
    """A page of notices, once Redis's replicas have them. A delivered notice could not be recalled after a failover."""
    return list(map(json.loads, await db.run_durably(_PAGE, [event.keys.notices], first, first + count - 1)))


async def accusations(db: Database, event: Event, first: int, count: int) -> list[Notice]:
    """A page of the notices of type "disconnect"."""
    return await _page(db, event.keys.accusations, first, count)


async def _page(db: Database, key: str, first: int, count: int) -> list[Notice]:
    return [json.loads(stored) for stored in await db.call("LRANGE", key, first, first + count - 1)]
