"""Following the running drills, and starting those that repeat. One replica does this, under a lease."""

import asyncio
import time
from contextlib import suppress
from dataclasses import replace
from functools import partial

from tracer_service.service.runtime.drill import account, links
from tracer_service.service.runtime.drill.account import Trace
from tracer_service.service.runtime.replica import wakeups
from tracer_service.service.runtime.replica.context import Context
from tracer_service.service.runtime.replica.loops import forever
from tracer_service.service.runtime.replica.scoring import Work
from tracer_service.service.store.errors import Conflict, NotFound
from tracer_service.service.store.event import Event, EventState
from tracer_service.service.store.sources import drills, tasks
from tracer_service.service.store.sources.drills import Drill, Drills
from tracer_service.service.store.sources.tasks import Progress
from tracer_service.service.store.users import deliveries
from tracer_service.system.log import Log

log = Log(__name__)
SCHEDULE = "(schedule)"
_ROUND_SECONDS = 0.5
_STALLED_SEGMENTS = 5


class DrillRunner:
    def __init__(self, context: Context) -> None:
        self._context = context
        # For each event: its running drill's id, how many detections that had, and their trace.
        self._traces: dict[str, tuple[str, int, Trace]] = {}

    async def run(self) -> None:
        await forever("drills", self._round)

    async def _round(self) -> None:
        await asyncio.sleep(_ROUND_SECONDS)
        for item in self._context.inventory.latest:
            with suppress(NotFound, Conflict):
                if item.drills.running:
                    await self._follow(item.event, item.state)
                elif is_due(item.drills, item.state) and is_due(await self._read(item.event), item.state):
                    await drills.start(self._context.db, item.event, SCHEDULE, time.time())

    async def _read(self, event: Event) -> Drills:
        """The inventory's copy can be a moment old."""
        return await drills.of_event(self._context.db, event)

    async def _follow(self, event: Event, state: EventState) -> None:
        db = self._context.db
        if not (before := (await self._read(event)).running):
            return
        task, trace = (await tasks.of_event(db, event)).get(before.id), await self._trace(event, before)
        undelivered = await self._undelivered(event, before.notice) if before.notice is not None else {}
        progress = task.progress if task else Progress()
        facts = links.Facts(progress, trace, event.settings.segment_seconds, undelivered, _stream_fault(state))
        drill = links.advanced(before, facts, time.time())
        # A token that a watcher has had is revoked even if the drill fails, because it leads to no user.
        if drill.notice is None and ("trace" in drill.passed or (drill.finished and "watcher" in drill.passed)):
            drill = replace(drill, notice=await drills.disconnect(db, event, drill, _grounds(event, drill, trace)))
            self._context.wakeups.announce(wakeups.NEW_NOTICE)
        if drill != before:
            await drills.save(db, event, drill)
        if drill.finished:
            self._traces.pop(event.uid, None)
            if drill.failed:
                log.warning("drill failed", event=event.name, link=drill.failed, cause=drill.cause)
            else:
                log.info("drill passed", event=event.name, seconds=round(drill.finished - drill.started))

    async def _trace(self, event: Event, drill: Drill) -> Trace:
        found = await drills.detections(self._context.db, event, drill)
        if self._traces.get(event.uid, ())[:2] != (drill.id, len(found)):
            trace = await self._context.scoring.run(partial(account.trace, event, drill, found), Work.DOUBTFUL)
            self._traces[event.uid] = drill.id, len(found), trace
        return self._traces[event.uid][2]

    async def _undelivered(self, event: Event, place: int) -> dict[str, str]:
        found = {}
        for name in self._context.destination_names:
            if (bookmark := (await deliveries.load(self._context.db, event, name)).bookmark).owes(place):
                held = (each.cause for each in bookmark.held.values() if place in each.places)
                found[name] = next(held, bookmark.outage)
        return found


def is_due(known: Drills, state: EventState) -> bool:
    """Drills repeat only while the stream is on air."""
    if known.running or state.closed or state.head_moved is None or not (known.plan and known.plan.every_seconds):
        return False
    return time.time() - max((each.finished or 0 for each in known.kept), default=0) >= known.plan.every_seconds


def _stream_fault(state: EventState) -> str:
    if state.unmarked_since:
        return f"the stream is not marked: {state.unmarked_cause or 'every viewer gets the same variant'}"
    if (age := state.head_age) is not None and age > _STALLED_SEGMENTS * state.settings.segment_seconds:
        return f"the origin has published no segment for {age:.0f} s"
    return "the stream has ended" if age is None and state.head >= 0 else ""


def _grounds(event: Event, drill: Drill, trace: Trace) -> dict[str, object]:
    if not (finding := trace.finding):
        return {"cause": "manual", "feed": None, "segment": None, "score": None, "threshold": None}
    found = {name: getattr(finding, name) for name in ("segment", "score", "threshold")}
    return {"cause": "evidence", "feed": drills.feed_of(event, drill.id), **found}
