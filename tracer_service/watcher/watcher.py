"""`tracer watcher`: checking in with the service, and reading the sources that it assigns."""

import asyncio
import os
import re
import secrets
import socket
from collections import Counter
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import AsyncExitStack, suppress
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, get_args

import cv2

from tracer_service.protocol.client.api import ApiError, Client, Json
from tracer_service.protocol.client.detector import Detector, ServiceAccess
from tracer_service.protocol.reports import MOST_KEY_PROBLEMS, MOST_SOURCES, Phase
from tracer_service.system.metrics import gauge, served
from tracer_service.system.pirate_addresses import PirateAddress
from tracer_service.system.processes import heartbeat
from tracer_service.system.program import Program
from tracer_service.watcher.budget import Budget, Limits
from tracer_service.watcher.content_keys import ContentKeys
from tracer_service.watcher.failures import WatcherLog, fault
from tracer_service.watcher.key_check import KeyCheck
from tracer_service.watcher.origin import Origin
from tracer_service.watcher.programmes import Programmes
from tracer_service.watcher.publishing import BROKER_PATIENCE_SECONDS
from tracer_service.watcher.source import WatchedSource
from tracer_service.watcher.tasks import Tasks

if TYPE_CHECKING:
    from prometheus_client import Metric

_CHECK_IN_SECONDS, _REPLY_SECONDS, _KEY_CHECK_SECONDS = 1.0, 4.0, 4.0


@dataclass(frozen=True)
class Settings:
    origin: str
    most_sources: int
    # The size of each event's cache of decoded originals.
    cache_bytes: int
    allow_private: bool = False
    keys: ContentKeys = field(default_factory=ContentKeys)
    limits: Limits = field(default_factory=Limits)
    # The broker, if it is not the service's own, and the address at which to serve metrics.
    mqtt: str | None = None
    metrics: str | None = None

    def __post_init__(self) -> None:
        # Check the origin's address now, so that a typo is reported at start-up and not when the first source arrives.
        Origin(self.origin, "")


class Watcher(Program[list[Json]]):
    """While the service is unreachable, it keeps reading the sources that are already assigned."""

    _client: Client

    def __init__(self, settings: Settings, service: ServiceAccess) -> None:
        super().__init__()
        self._settings, self._service, self._log = settings, service, WatcherLog()
        self._warn = self._log.troubles.warn
        self.name = f"{re.sub(r'[^A-Za-z0-9-]', '-', socket.gethostname())[:60]}-{secrets.token_hex(3)}"
        self._programmes = Programmes(settings.origin, settings.keys, settings.cache_bytes, "sources")
        # Every event that is on air or has sources has its keys checked, by a task of its own.
        self._key_checks: dict[str, tuple[KeyCheck, asyncio.Task[None]]] = {}
        self._service_is_current = False
        self._detectors: dict[str, Detector] = {}
        self._sources: dict[tuple[str, str], WatchedSource] = {}
        self._ending: set[asyncio.Task[None]] = set()
        self._stack, self._budget = AsyncExitStack(), Budget(settings.limits)
        self._reports: list[Json] = []

    @property
    def status(self) -> list[Json]:
        """The sources' states at the latest check-in, whether or not the service answered."""
        return self._reports

    async def work(self) -> None:
        cv2.setNumThreads(1)
        # Use Linux's batch scheduling. The sources' threads and decoders then interrupt each other less often, and so
        # keep more of their data in the CPU's caches.
        with suppress(AttributeError, OSError):
            os.sched_setscheduler(0, os.SCHED_BATCH, os.sched_param(0))
        most = self._settings.most_sources
        # Each source has a thread, and one that was dropped may still be ending.
        asyncio.get_running_loop().set_default_executor(ThreadPoolExecutor(2 * MOST_SOURCES + 16))
        async with self._service.client() as self._client, self._stack:
            self._stack.enter_context(served(self._settings.metrics, self._metrics))
            self._log.info(f"Watcher {self.name} is waiting for sources, and takes up to {most:,}.", routine=True)
            for_tasks = Programmes(self._settings.origin, self._settings.keys, 0, "recordings and drills")
            tasks = asyncio.create_task(Tasks(self.name, self._client, for_tasks, self._detector).run())
            try:
                await self._keep_checking_in()
            finally:
                tasks.cancel()
                self._follow_keys({})
                for key in list(self._sources):
                    self._drop(key)
                with suppress(ApiError, TimeoutError):
                    await asyncio.wait_for(self._client.watcher_leave(self.name), _REPLY_SECONDS)
                await asyncio.wait([tasks, *self._ending])

    async def _keep_checking_in(self) -> None:
        has_checked_in = False
        while not self.stopping.is_set():
            heartbeat.beat()
            try:
                await asyncio.wait_for(self._check_in(), _REPLY_SECONDS)
                has_checked_in = True
            except (ApiError, TimeoutError) as error:
                if isinstance(error, ApiError) and not error.temporary and not has_checked_in:
                    raise
                self._warn(f"no new sources are taken: {str(error) or 'the service does not answer'}", "service")
            await asyncio.sleep(_CHECK_IN_SECONDS)

    async def _check_in(self) -> None:
        # A service of an earlier release refuses the newer fields. If this check-in fails, the next has none of them.
        is_current, self._service_is_current = self._service_is_current, False
        reports = [
            {"event": event, "feed": feed, **each.report(is_current)} for (event, feed), each in self._sources.items()
        ]
        self._reports, most = reports, self._settings.most_sources
        # A dead source takes no place. If one comes back to life, no other is given up for it.
        capacity = min(max(most + sum(each.is_dead for each in self._sources.values()), len(reports)), MOST_SOURCES)
        problems = self._key_problems() if is_current else []
        reply = await self._client.watcher_check_in(
            self.name, capacity, list(self._programmes.opened), reports, problems
        )
        self._service_is_current = "on_air" in reply
        self._follow_keys(reply.get("on_air", {}) | reply["events"])
        self._programmes.follow(reply["events"])
        await self._follow_sources([each for each in reply["sources"] if each["event"] in self._programmes.opened])
        if reply["unwatched"] and len(reports) >= capacity:
            self._warn(
                f"this watcher is full at {capacity:,} sources, and nobody reads {reply['unwatched']:,} more", "full"
            )

    def _key_problems(self) -> list[Json]:
        found = [(event, cause) for event, (check, _) in self._key_checks.items() for cause in check.problems]
        # A pirate who is behind needs the keys of older segments too.
        found += [(event, each.missing_key) for event, each in self._programmes.opened.items() if each.missing_key]
        return [{"event": event, "cause": cause[:500]} for event, cause in dict.fromkeys(found)][:MOST_KEY_PROBLEMS]

    def _follow_keys(self, created: dict[str, str]) -> None:
        for event, (check, task) in list(self._key_checks.items()):
            if check.event_created != created.get(event):
                task.cancel()
                del self._key_checks[event]
        for event in created.keys() - self._key_checks.keys():
            check = KeyCheck(Origin(self._settings.origin, event, self._settings.keys), created[event])
            self._key_checks[event] = check, asyncio.create_task(self._keep_checking_keys(event, check))

    async def _keep_checking_keys(self, event: str, check: KeyCheck) -> None:
        while True:
            try:
                await asyncio.to_thread(check.run)
            except Exception as error:
                cause, traceback = fault(error)
                self._warn(f"the keys of event {event} cannot be checked: {cause}", traceback=traceback)
            for problem in check.problems:
                self._warn(f"event {event}: {problem}")
            await asyncio.sleep(_KEY_CHECK_SECONDS)

    async def _follow_sources(self, assigned: list[Json]) -> None:
        wanted = {
            (each["event"], each["feed"]): PirateAddress(each["url"], each["headers"], each.get("insecure", False))
            for each in assigned
        }
        for key, source in list(self._sources.items()):
            if wanted.get(key) != source.address or source.programme is not self._programmes.opened.get(key[0]):
                self._drop(key)
        for (event, feed), address in wanted.items():
            if (event, feed) not in self._sources:
                self._log.info(f"{feed}: watching {address.without_secrets} for event {event}.")
                programme, detector = self._programmes.opened[event], await self._detector(event)
                self._sources[event, feed] = WatchedSource(
                    feed, address, programme, detector, self._settings.allow_private, self._budget
                )

    async def _detector(self, event: str) -> Detector:
        """Return the event's Detector. It connects to the broker when it first has something to publish."""
        if event not in self._detectors:
            broker = await self._service.broker(self._settings.mqtt)
            made = Detector(broker, event, BROKER_PATIENCE_SECONDS)
            self._stack.push_async_exit(self._detectors.setdefault(event, made))
        return self._detectors[event]

    def _drop(self, key: tuple[str, str]) -> None:
        source = self._sources.pop(key)
        source.drop()
        self._log.info(f"{key[1]}: no longer watched here.")
        self._ending.add(source.task)
        source.task.add_done_callback(self._ending.discard)

    def _metrics(self) -> Iterator["Metric"]:
        from prometheus_client.core import GaugeMetricFamily

        reports = self._reports
        counts = Counter(report["phase"] for report in reports)
        sources = GaugeMetricFamily("tracer_watcher_sources", "Sources that this watcher has.", labels=["state"])
        for phase in get_args(Phase):
            sources.add_metric([phase], counts[phase])
        yield sources
        yield gauge("watcher_capacity", "The most sources that this watcher takes.", self._settings.most_sources)
        delay = max((report["delay_seconds"] or 0 for report in reports if report["phase"] == "reading"), default=0)
        yield gauge("watcher_largest_delay_seconds", "The largest delay among the sources being read.", delay)
