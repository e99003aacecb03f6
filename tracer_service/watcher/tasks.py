"""Asking the service for tasks, beside the check-ins for sources, and running them."""

import asyncio
from collections.abc import Awaitable, Callable

from tracer_service.protocol.client.api import ApiError, Client, Json
from tracer_service.protocol.client.detector import Detector
from tracer_service.watcher.failures import WatcherLog
from tracer_service.watcher.programmes import Programmes
from tracer_service.watcher.task import Assignment, DrillTask, RecordingTask, Task

_CHECK_IN_SECONDS, _REPLY_SECONDS = 1.0, 4.0
# A service of an earlier release has no tasks. It is asked again after this long, in case it has been upgraded.
_UNKNOWN_ROUTE_SECONDS = 60.0
_KINDS: dict[str, type[Task]] = {"recording": RecordingTask, "drill": DrillTask}


class Tasks:
    def __init__(
        self, watcher: str, client: Client, programmes: Programmes, detector: Callable[[str], Awaitable[Detector]]
    ) -> None:
        """`programmes` are not the sources' own, so that an old recording evicts none of the video that those need."""
        self._watcher, self._client, self._programmes, self._detector = watcher, client, programmes, detector
        self._tasks: dict[str, Task] = {}
        self._log = WatcherLog()

    async def run(self) -> None:
        try:
            while True:
                try:
                    # Python 3.11's `wait_for` loses a cancellation that comes together with the reply.
                    async with asyncio.timeout(_REPLY_SECONDS):
                        await self._check_in()
                except (ApiError, TimeoutError) as error:
                    if isinstance(error, ApiError) and error.status in (404, 405):
                        await asyncio.sleep(_UNKNOWN_ROUTE_SECONDS)
                    # The check-in for sources reports a service that is down.
                    elif isinstance(error, ApiError) and not error.temporary:
                        self._log.troubles.warn(f"no recordings or drills are taken: {error}", "tasks")
                await asyncio.sleep(_CHECK_IN_SECONDS)
        finally:
            for each in self._tasks.values():
                each.drop()
            await asyncio.gather(*(each.running for each in self._tasks.values()), return_exceptions=True)

    async def _check_in(self) -> None:
        reports = [each.report() for each in self._tasks.values()]
        reply = await self._client.watcher_tasks(self._watcher, list(self._programmes.opened), reports)
        self._programmes.follow(reply["events"])
        assigned: dict[str, Json] = {each["id"]: each for each in reply["tasks"]}
        for name in self._tasks.keys() - assigned.keys():
            self._tasks.pop(name).drop()
        for name, each in assigned.items():
            if name not in self._tasks and (programme := self._programmes.opened.get(each["event"])):
                assignment = Assignment(name, each["event"], each["feed"], each["url"])
                detector = await self._detector(each["event"])
                self._tasks[name] = _KINDS[each["kind"]](assignment, programme, detector, self._client)
