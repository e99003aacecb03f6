"""Tasks for watchers. A task ends, unlike a source: it is a recording to read, or a drill to play."""

import json
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Literal

from tracer_service.protocol.reports import Phase
from tracer_service.service.store.connection.database import Database, script, text_map
from tracer_service.service.store.event import Event
from tracer_service.service.store.replicas import leases
from tracer_service.service.store.sources.watchers import LEASE_SECONDS

_REPORT = "if redis.call('HEXISTS', KEYS[1], ARGV[1]) == 1 then redis.call('HSET', KEYS[1], ARGV[1], ARGV[2]) end"


@dataclass(frozen=True)
class Progress:
    """What the task's watcher last reported."""

    watcher: str | None = None
    phase: Phase = "connecting"
    cause: str = ""
    # How many segments gave a symbol, and how many detections were published, erasures included.
    read: int = 0
    published: int = 0
    # For a drill: the status of the edge's latest reply, or None if it gave none.
    edge_status: int | None = None
    # For a recording: whether the watcher has finished. It has failed if there is a `cause`.
    done: bool = False


@dataclass(frozen=True)
class Task:
    id: str
    kind: Literal["recording", "drill"]
    feed: str
    progress: Progress = field(default_factory=Progress)

    def as_json(self) -> str:
        return json.dumps(vars(self) | {"progress": vars(self.progress)})


async def of_each(db: Database, events: Sequence[Event]) -> list[dict[str, Task]]:
    """Each event's unfinished tasks, by id."""
    replies = await db.many([script("return redis.call('HGETALL', KEYS[1])", [each.keys.tasks]) for each in events])
    return [{name: _parsed(stored) for name, stored in text_map(reply).items()} for reply in replies]


async def of_event(db: Database, event: Event) -> dict[str, Task]:
    return (await of_each(db, [event]))[0]


async def hold(db: Database, event: Event, task: Task, watcher: str) -> bool:
    """Take or renew the task's lease. If its watcher dies, another starts the task again."""
    return (await leases.hold(db, [event.keys.task_lease(task.id)], watcher, LEASE_SECONDS))[0]


async def report(db: Database, event: Event, task: Task) -> None:
    await db.run(_REPORT, [event.keys.tasks], task.id, task.as_json())


def _parsed(stored: str) -> Task:
    fields = json.loads(stored)
    return Task(**fields | {"progress": Progress(**fields["progress"])})
