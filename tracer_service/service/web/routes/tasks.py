"""Giving watchers their tasks: recordings to read, and drills to play."""

from dataclasses import replace
from typing import Literal

from fastapi import APIRouter
from pydantic import BaseModel, Field

from tracer_service.protocol.reports import Phase
from tracer_service.protocol.tokens import PLACEHOLDER
from tracer_service.service.runtime.drill import account
from tracer_service.service.runtime.replica.context import Context
from tracer_service.service.runtime.replica.inventory import InventoryItem
from tracer_service.service.store.sources import drills, recordings, tasks
from tracer_service.service.store.sources.tasks import Progress, Task
from tracer_service.service.web.callers import Role
from tracer_service.service.web.dependencies import TheContext, allow
from tracer_service.service.web.routes.watchers import WatcherName
from tracer_service.service.web.schemas import Body

router = APIRouter(tags=["sources"], dependencies=[allow(Role.WATCHER)])
# Either kind fills about a core, which the watcher's live sources need too.
_MOST_OF_A_KIND = {"recording": 1, "drill": 2}


class TaskReport(Body):
    id: str = Field(max_length=64)
    phase: Phase
    cause: str = Field(default="", max_length=500)
    read: int = Field(default=0, ge=0, le=1 << 31)
    published: int = Field(default=0, ge=0, le=1 << 31)
    edge_status: int | None = Field(default=None, ge=100, le=999)
    done: bool = False


class TaskCheckIn(Body):
    events: list[str] = Field(max_length=1000, description="The events whose originals this watcher can read.")
    reports: list[TaskReport] = Field(default=[], max_length=100)


class Assigned(BaseModel):
    id: str
    kind: Literal["recording", "drill"]
    event: str
    feed: str
    url: str | None = Field(description="For a drill, the test account's address for the stream.")


class TaskList(BaseModel):
    tasks: list[Assigned] = Field(description="The tasks that this watcher should now work on.")
    events: dict[str, str] = Field(description="The creation time of each event that has tasks, by name.")


@router.put("/watchers/{watcher}/tasks")
async def check_in_for_tasks(context: TheContext, watcher: WatcherName, body: TaskCheckIn) -> TaskList:
    """Check in, once a second. If a watcher stops calling, another starts its tasks again."""
    db, reply = context.db, TaskList(tasks=[], events={})
    items = [item for item in context.inventory.latest if not item.state.closed]
    reported = {each.id: each for each in body.reports}
    listed = zip(items, await tasks.of_each(db, [item.event for item in items]), strict=True)
    # A watcher keeps the tasks that it has begun.
    waiting = sorted(((i, t) for i, each in listed for t in each.values()), key=lambda pair: pair[1].id not in reported)
    for item, task in waiting:
        reply.events[item.event.name] = item.event.created
        has_room = sum(each.kind == task.kind for each in reply.tasks) < _MOST_OF_A_KIND[task.kind]
        if not (has_room and item.event.name in body.events and await tasks.hold(db, item.event, task, watcher)):
            continue
        said = reported[task.id].model_dump(exclude={"id"}) if task.id in reported else {}
        said["cause"] = "".join(filter(str.isprintable, said.get("cause", "")))
        progress = Progress(watcher, **said)
        if task.kind == "recording" and progress.done:
            await recordings.finish(db, item.event, await recordings.find(db, item.event, task.id), progress)
            continue
        await tasks.report(db, item.event, replace(task, progress=progress))
        url = await _address(context, item, task) if task.kind == "drill" else None
        reply.tasks.append(Assigned(id=task.id, kind=task.kind, event=item.event.name, feed=task.feed, url=url))
    return reply


async def _address(context: Context, item: InventoryItem, task: Task) -> str | None:
    known = await drills.of_event(context.db, item.event)
    if not (context.token_issuer and known.plan and (drill := known.running) and drill.id == task.id):
        return None
    token = account.token(context.token_issuer, item.event, drill, known.plan, item.state.head)
    return known.plan.url.replace(PLACEHOLDER, token)
