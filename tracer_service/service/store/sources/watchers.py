"""The live watchers, and the leases by which they share the sources."""

import math
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass

from tracer_service.service.store import keys
from tracer_service.service.store.connection.database import Database
from tracer_service.service.store.event import Event
from tracer_service.service.store.replicas import leases

LEASE_SECONDS = 8


@dataclass(frozen=True)
class Watcher:
    capacity: int
    sources: int
    # The events whose originals this watcher can read.
    events: Sequence[str]

    @property
    def is_full(self) -> bool:
        return self.sources >= self.capacity


@dataclass(frozen=True)
class KeyProblem:
    """Why a watcher cannot decrypt an event's originals."""

    watcher: str
    event: str
    cause: str


async def announce_problems(db: Database, name: str, problems: Sequence[tuple[str, str]]) -> None:
    """Each problem is an event's name and a cause. They lapse when the watcher stops repeating them."""
    await leases.announce_only(db, keys.WATCHER_PROBLEMS, name, {"problems": problems}, LEASE_SECONDS)


async def problems(db: Database) -> list[KeyProblem]:
    listed = await leases.announced(db, keys.WATCHER_PROBLEMS)
    return [KeyProblem(name, *each) for name in sorted(listed) for each in listed[name]["problems"]]


async def announce(db: Database, name: str, watcher: Watcher) -> None:
    await leases.announce_only(db, keys.WATCHERS, name, vars(watcher), LEASE_SECONDS)


async def live(db: Database) -> dict[str, Watcher]:
    return {name: Watcher(**fields) for name, fields in (await leases.announced(db, keys.WATCHERS)).items()}


async def leave(db: Database, name: str, held: Sequence[tuple[Event, str]]) -> None:
    await db.call("HDEL", keys.WATCHERS, name)
    for event, feed in held:
        await leases.release(db, event.keys.source_lease(feed), name)


async def holders(db: Database, event: Event, feeds: Collection[str]) -> dict[str, str]:
    """The watcher of each source that has one."""
    found = await db.call("MGET", *map(event.keys.source_lease, feeds)) if feeds else []
    return {feed: holder.decode() for feed, holder in zip(feeds, found, strict=True) if holder}


async def hold(db: Database, event: Event, feeds: Sequence[str], name: str) -> list[str]:
    """Take or renew these sources' leases. Returns those that this watcher now has."""
    won = await leases.hold(db, list(map(event.keys.source_lease, feeds)), name, LEASE_SECONDS) if feeds else []
    return [feed for feed, is_held in zip(feeds, won, strict=True) if is_held]


def share(free: int, this: Watcher, others: Mapping[str, Watcher], event: str) -> int:
    """How many of an event's unwatched sources this watcher should take, so that the load stays even."""
    loads = [each.sources for each in (this, *others.values()) if event in each.events and not each.is_full]
    even = math.ceil((sum(loads) + free) / max(len(loads), 1))
    return max(min(even, this.capacity) - this.sources, 0)
