"""One of a watcher's tasks: reading an uploaded recording, or playing a drill's test account."""

import asyncio
import tempfile
import threading
from abc import ABC, abstractmethod
from dataclasses import dataclass
from pathlib import Path

import httpx

from tracer_service.errors import UserError
from tracer_service.protocol.bus.connection import BrokerUnavailable
from tracer_service.protocol.client.api import ApiError, Client, Json
from tracer_service.protocol.client.detector import Detector
from tracer_service.system import http
from tracer_service.tracing.feed.detection import Detection
from tracer_service.watcher import media
from tracer_service.watcher.failures import WatcherLog, fault
from tracer_service.watcher.fetching import cause_of
from tracer_service.watcher.messages import Job
from tracer_service.watcher.originals import OriginProgramme
from tracer_service.watcher.publishing import read_and_publish
from tracer_service.watcher.reading import Reading, Report, Status

_ASK_SECONDS, _EDGE_SECONDS = 0.5, 5.0


@dataclass(frozen=True)
class Assignment:
    id: str
    event: str
    feed: str
    url: str | None


class Task(ABC):
    def __init__(self, assigned: Assignment, programme: OriginProgramme, detector: Detector, client: Client) -> None:
        self._assigned, self._programme, self._detector, self._client = assigned, programme, detector, client
        self._log, self._stop = WatcherLog(assigned.feed), threading.Event()
        self._reading: Reading | None = None
        self._published, self._failure = 0, ""
        self.running = asyncio.create_task(self._run())

    def report(self) -> Json:
        status, is_done = self._reading.status if self._reading else Status(), self.running.done()
        cause = self._failure or ("" if is_done else self._programme.missing_key or status.cause)
        counts = {"read": status.counts["read"], "published": self._published}
        return {"id": self._assigned.id, "phase": status.phase, "cause": cause[:500], "done": is_done, **counts}

    def drop(self) -> None:
        self._stop.set()
        self.running.cancel()

    @abstractmethod
    async def _work(self) -> None: ...

    async def _run(self) -> None:
        try:
            await self._work()
        except (UserError, ApiError, BrokerUnavailable, OSError) as error:
            self._failure = "; ".join(filter(None, [self._programme.missing_key, str(error)]))
            self._log.warning(self._failure)
        # Whatever goes wrong with a task must not end the watcher's sources.
        except Exception as error:
            self._failure, traceback = fault(error)
            self._log.troubles.warn(self._failure, traceback=traceback)

    async def _read(self, job: Job) -> None:
        def read(publish: Report) -> None:
            def report(detections: list[Detection]) -> None:
                """Publish nothing until a symbol is read, because a feed's first detection uses up one of the feeds."""
                if self._published or any(each.symbol is not None for each in detections):
                    self._published += len(detections)
                    publish(detections)

            self._reading = Reading(self._programme, job, report, log=self._log)
            self._reading.to_the_end(lambda _: None, self._stop)

        await read_and_publish(read, self._detector, self._assigned.feed, self._log, self._stop)


class RecordingTask(Task):
    async def _work(self) -> None:
        with tempfile.TemporaryDirectory(prefix="tracer-recording-") as folder:
            with (path := Path(folder) / "recording").open("w+b") as file:
                async for chunk in self._client.recording_file(self._assigned.event, self._assigned.id):
                    file.write(chunk)
                file.seek(0)
                if media.manifest_kind(file.read(media.HEAD_BYTES)):
                    raise UserError("this file is a playlist, and not video; add its address as a source")
            await self._read(Job(path.as_uri(), {}, once=True))


class DrillTask(Task):
    """It plays until the service withdraws it. The service decides from its reports how far the drill has got."""

    _edge_status: int | None = None
    _edge_failure = ""

    def report(self) -> Json:
        said = super().report()
        return said | {"edge_status": self._edge_status, "cause": self._edge_failure or said["cause"]}

    async def _work(self) -> None:
        if not (url := self._assigned.url):
            raise UserError("the service gave no address to play")
        asking = asyncio.create_task(self._keep_asking_the_edge(url))
        try:
            await self._read(Job(url, {}, once=False, is_drill=True))
        finally:
            asking.cancel()

    async def _keep_asking_the_edge(self, url: str) -> None:
        async with http.async_client(httpx.URL(url), timeout=_EDGE_SECONDS, follow_redirects=True) as player:
            while True:
                try:
                    async with player.stream("GET", url) as reply:
                        self._edge_status, self._edge_failure = reply.status_code, ""
                except http.FAILURES as error:
                    self._edge_status, self._edge_failure = None, f"the edge cannot be reached: {cause_of(error)}"
                await asyncio.sleep(_ASK_SECONDS)
