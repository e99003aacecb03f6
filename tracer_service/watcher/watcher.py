"""`tracer watcher`: checking in with the service, and reading the sources that it assigns."""

import asyncio
import re
import secrets
import socket
import threading
from collections.abc import Awaitable, Callable
from concurrent.futures import ThreadPoolExecutor
from contextlib import AsyncExitStack, suppress
from dataclasses import dataclass, field

import cv2

from tracer_service.protocol.bus.address import BrokerAddress
from tracer_service.protocol.client.api import ApiError, Client, Json
from tracer_service.protocol.client.detector import Detector
from tracer_service.system.pirate_addresses import PirateAddress
from tracer_service.system.processes import heartbeat
from tracer_service.system.warner import Warner
from tracer_service.watcher.budget import Budget, Limits
from tracer_service.watcher.failures import by_lines, fault
from tracer_service.watcher.origin import Origin
from tracer_service.watcher.originals import OriginProgramme
from tracer_service.watcher.source import WatchedSource

_CHECK_IN_SECONDS, _REPLY_SECONDS = 1.0, 4.0
_BROKER_PATIENCE_SECONDS = 5.0


@dataclass(frozen=True)
class Settings:
    origin: str
    most_sources: int
    # The size of each event's cache of decoded originals.
    cache_bytes: int
    allow_private: bool = False
    keys: list[bytes] = field(default_factory=list)
    limits: Limits = field(default_factory=Limits)


class Watcher:
    def __init__(
        self,
        settings: Settings,
        client: Client,
        broker: Callable[[], Awaitable[BrokerAddress]],
        say: Callable[[str], None],
    ) -> None:
        self._settings, self._client, self._broker, self._say = settings, client, broker, say
        self._warn = Warner(by_lines(say))
        self.name = f"{re.sub(r'[^A-Za-z0-9-]', '-', socket.gethostname())[:60]}-{secrets.token_hex(3)}"
        # The programmes by event. Each is opened in the background, because an origin can be slow to answer.
        self._programmes: dict[str, OriginProgramme] = {}
        self._opening: dict[str, asyncio.Task[None]] = {}
        self._detectors: dict[str, Detector] = {}
        self._sources: dict[tuple[str, str], WatchedSource] = {}
        self._ending: set[asyncio.Task[None]] = set()
        self._stack, self._budget = AsyncExitStack(), Budget(settings.limits)
        # The sources' states at the latest check-in, whether or not the service answered.
        self.reports: list[Json] = []

    async def run(self, stop: threading.Event) -> None:
        """Run until `stop` is set.

        While the service is unreachable, keep reading the sources that are already assigned.
        """
        cv2.setNumThreads(1)
        # Each source has a thread, and one that was dropped may still be ending.
        asyncio.get_running_loop().set_default_executor(ThreadPoolExecutor(2 * self._settings.most_sources + 16))
        has_checked_in = False
        async with self._stack:
            try:
                while not stop.is_set():
                    heartbeat.beat()
                    try:
                        await asyncio.wait_for(self._check_in(), _REPLY_SECONDS)
                        has_checked_in = True
                    except (ApiError, TimeoutError) as error:
                        if isinstance(error, ApiError) and not error.temporary and not has_checked_in:
                            raise
                        cause = str(error) or "the service does not answer"
                        self._warn(f"no new sources are taken: {cause}", "service")
                    await asyncio.sleep(_CHECK_IN_SECONDS)
            finally:
                for key in list(self._sources):
                    self._drop(key)
                with suppress(ApiError, TimeoutError):
                    await asyncio.wait_for(self._client.watcher_leave(self.name), _REPLY_SECONDS)
                await asyncio.gather(*self._ending)

    async def _check_in(self) -> None:
        reports = [{"event": event, "feed": feed, **each.report()} for (event, feed), each in self._sources.items()]
        self.reports, most = reports, self._settings.most_sources
        reply = await self._client.watcher_check_in(self.name, most, list(self._programmes), reports)
        self._follow_events(reply["events"])
        await self._follow_sources([each for each in reply["sources"] if each["event"] in self._programmes])
        if reply["unwatched"] and len(self._sources) >= most:
            self._warn(
                f"this watcher is full at {most:,} sources, and nobody reads {reply['unwatched']:,} more", "full"
            )

    def _follow_events(self, created: dict[str, str]) -> None:
        self._programmes = {
            event: each for event, each in self._programmes.items() if each.event_created == created.get(event)
        }
        self._opening = {event: task for event, task in self._opening.items() if not task.done()}
        for event in created.keys() - self._programmes.keys() - self._opening.keys():
            self._opening[event] = asyncio.create_task(self._open(event, created[event]))

    async def _open(self, event: str, created: str) -> None:
        def opened() -> OriginProgramme:
            origin = Origin(self._settings.origin, event, self._settings.keys)
            return OriginProgramme(origin, origin.first_listing(created), self._warn, self._settings.cache_bytes)

        try:
            self._programmes[event] = await asyncio.to_thread(opened)
        except (OSError, ValueError) as error:
            self._warn(f"the sources of event {event} cannot be read here: {error}")
        except Exception as error:
            self._warn(f"the sources of event {event} cannot be read here: " + "\n".join(fault(error)))

    async def _follow_sources(self, assigned: list[Json]) -> None:
        wanted = {(each["event"], each["feed"]): PirateAddress(each["url"], each["headers"]) for each in assigned}
        for key, source in list(self._sources.items()):
            if wanted.get(key) != source.address or source.programme is not self._programmes.get(key[0]):
                self._drop(key)
        for (event, feed), address in wanted.items():
            if (event, feed) not in self._sources:
                self._say(f"{feed}: watching {address.without_secrets} for event {event}.")
                programme, detector = self._programmes[event], await self._detector(event)
                self._sources[event, feed] = WatchedSource(
                    feed, address, programme, detector, self._settings.allow_private, self._say, self._budget
                )

    async def _detector(self, event: str) -> Detector:
        """Return the event's Detector. It connects to the broker when it first has something to publish."""
        if event not in self._detectors:
            self._detectors[event] = Detector(await self._broker(), event, _BROKER_PATIENCE_SECONDS)
            self._stack.push_async_exit(self._detectors[event])
        return self._detectors[event]

    def _drop(self, key: tuple[str, str]) -> None:
        source = self._sources.pop(key)
        source.drop()
        self._say(f"{key[1]}: no longer watched here.")
        self._ending.add(source.task)
        source.task.add_done_callback(self._ending.discard)
