"""Telling the service that this edge is alive, how old its revocation lists are, and which networks use each account.

No failure of the reporter stops nginx.
"""

import asyncio
import json
import time
from collections.abc import AsyncIterator, Iterable
from contextlib import asynccontextmanager, closing, suppress
from pathlib import Path
from typing import Any

from tracer_service.edge import files
from tracer_service.edge.networks import NetworkCounter
from tracer_service.edge.request_log import RequestLog
from tracer_service.protocol.client.api import Client
from tracer_service.protocol.reports import MOST_EVENTS
from tracer_service.system.log import Log
from tracer_service.system.processes import heartbeat
from tracer_service.system.troubles import Troubles
from tracer_service.system.urls import local_host

log = Log(__name__)
_REPORT_SECONDS, _SIGN_OFF_SECONDS = 2, 5
_PROBE_SECONDS, _ANSWER_SECONDS = 1, 4
# Waking this process costs more CPU than counting a few lines. So it reads the log in batches, and pauses between them
# for as long as it can without letting the socket's buffer fill.
_SHORTEST_PAUSE_SECONDS, _LONGEST_PAUSE_SECONDS, _BATCH_LINES = 0.02, 0.25, 2000
# An estimate of the most lines a second that one of nginx's workers logs.
_WORKER_LINE_RATE = 20_000
_STALE_SECONDS = 10
# nginx logs a request when it ends. For a slow viewer, that can be this long after the request refreshed the list.
_LONGEST_REQUEST_SECONDS = 60
_IN_USE_SECONDS = 60


class Reporter:
    def __init__(
        self, name: str, settings: files.EdgeSettings, directory: Path, requests: RequestLog, network_key: bytes
    ) -> None:
        self._name, self._settings, self._directory, self._requests = name, settings, directory, requests
        self._counter, self._troubles = NetworkCounter(network_key), Troubles(log, time.monotonic)
        # By event, when a viewer was first and last served. The event that has been idle longest is first.
        self._served: dict[str, tuple[float, float]] = {}
        self._has_reported = self._is_ending = False
        # Whether nginx answered the last probe, and whether the service took the last report.
        self.is_answering = self.is_heard = False

    @asynccontextmanager
    async def running(self, service: Client) -> AsyncIterator[None]:
        """Report until the block ends.

        If it ends without an error, tell the service that the edge has stopped on purpose. Otherwise the service will
        show this edge as down.
        """
        tasks = list(map(asyncio.create_task, (self._count(), self._probe(), self._keep_reporting(service))))
        for task in tasks:
            task.add_done_callback(_log_failure)
        try:
            yield
        finally:
            # An HTTP request can swallow its cancellation, so the reporting loop also checks this flag.
            self._is_ending = True
            for task in tasks:
                task.cancel()
            await asyncio.wait(tasks)
            self.is_answering = False
        if self._has_reported:
            self._read_log()
            await self._report(service, _SIGN_OFF_SECONDS, stopping=True)

    async def _count(self) -> None:
        loop, readable = asyncio.get_running_loop(), asyncio.Event()
        seconds_to_fill = self._requests.capacity / (_WORKER_LINE_RATE * self._settings.worker_count)
        pause = min(max(seconds_to_fill, _SHORTEST_PAUSE_SECONDS), _LONGEST_PAUSE_SECONDS)
        while True:
            if lines := self._read_log():
                await asyncio.sleep(pause if lines < _BATCH_LINES else 0)
                continue
            readable.clear()
            loop.add_reader(self._requests.socket, readable.set)
            try:
                await readable.wait()
            finally:
                loop.remove_reader(self._requests.socket)

    def _read_log(self) -> int:
        now, wall_time, lines, events = time.monotonic(), time.time(), 0, set()
        for account, address in self._requests.waiting(_BATCH_LINES):
            self._counter.add(account, address, now)
            events.add(account.partition(b"/")[0])
            lines += 1
        for event in map(bytes.decode, events):
            self._served[event] = self._served.pop(event, (wall_time,))[0], wall_time
            if len(self._served) > MOST_EVENTS:
                del self._served[next(iter(self._served))]
        return lines

    async def _keep_reporting(self, service: Client) -> None:
        while not self._is_ending:
            if self.is_answering:
                await self._report(service, 5 * _REPORT_SECONDS)
            await asyncio.sleep(_REPORT_SECONDS if self._has_reported else 0.2)

    async def _probe(self) -> None:
        """Keep checking nginx. This is a task of its own, so that a slow service cannot make the edge look hung."""
        while True:
            self.is_answering = await self._nginx_answers()
            if self.is_answering:
                heartbeat.beat()
                self._troubles.end("nginx")
            elif self._has_reported:
                self._troubles.warn("nginx does not answer, so this edge serves no viewers", "nginx")
            await asyncio.sleep(_PROBE_SECONDS if self._has_reported else 0.2)

    async def _nginx_answers(self) -> bool:
        """Make a request, because the kernel accepts connections even for an nginx that is stopped."""
        with suppress(OSError):
            # Python 3.11's wait_for can swallow the cancellation that stops this task.
            async with asyncio.timeout(_ANSWER_SECONDS):
                reader, writer = await asyncio.open_connection(local_host(self._settings.host), self._settings.port)
                with closing(writer):
                    writer.write(b"OPTIONS / HTTP/1.0\r\n\r\n")
                    return (await reader.readline()).startswith(b"HTTP/")
        return False

    async def _report(self, service: Client, timeout: float, stopping: bool = False) -> None:
        self._has_reported, now = True, time.time()
        lost = self._requests.lost() + self._counter.dropped
        report = {
            "events": {
                event: list_state(files.status_files(self._settings, self._directory, event), *times, now)
                for event, times in self._served.items()
            },
            "token_keys": sorted(each for issuer in self._settings.issuers for each in issuer.fingerprints),
            "key_id": self._counter.key_id,
            # A lost report needs no retry: the counter reports each account again before its networks expire.
            "accounts": self._counter.report(time.monotonic()),
            "lost": lost,
            "stopping": stopping,
        }
        if lost:
            self._troubles.warn("counts of networks are too low at this load; see docs/pirates/console.md")
        if self._counter.sees_one_network():
            self._troubles.warn("all viewers come from one network, so no shared link is noticed; give --trusted-proxy")
        try:
            async with asyncio.timeout(timeout):
                reply = await service.report_edge(self._name, report)
            self._counter.want(reply["wanted"])
            if reply["wrong_keys"]:
                self._troubles.warn("this edge refuses the service's tokens; give it the same TRACER_TOKEN_* settings")
            self.is_heard = True
            self._troubles.end("service")
        except Exception as error:
            self.is_heard, cause = False, str(error) or "it did not answer in time"
            text = f"the service gets no report from this edge, and so notices no shared link: {cause}"
            self._troubles.warn(text, "service")


def _log_failure(task: asyncio.Task[None]) -> None:
    if not task.cancelled() and (error := task.exception()):
        log.error("the edge's reporter has failed", exc_info=error)


def list_state(status_files: Iterable[Path], first_served: float, last_served: float, now: float) -> dict[str, Any]:
    """Return the list's age and whether it is stale, from the first readable status file that refresh.js wrote.

    An idle edge's list is old but not stale, because the next request refreshes it.
    """
    status = _first_readable(status_files)
    confirmed = status.get("confirmed", 0) / 1000
    behind = last_served - (confirmed or first_served)
    is_failing = behind > (_LONGEST_REQUEST_SECONDS if status.get("answered") else _STALE_SECONDS)
    return {
        "list_age_seconds": round(max(now - confirmed, 0), 1) if confirmed else None,
        "stale": is_failing and now - last_served < _IN_USE_SECONDS,
    }


def _first_readable(status_files: Iterable[Path]) -> dict[str, Any]:
    for path in status_files:
        with suppress(OSError, ValueError, TypeError):
            return dict(json.loads(path.read_bytes()))
    return {}
