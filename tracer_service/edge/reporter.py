"""Telling the service that this edge is alive, how old its revocation lists are, and which networks use each account.

It runs in a thread beside nginx, and no failure of it stops nginx.
"""

import asyncio
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import AbstractAsyncContextManager, closing, contextmanager, suppress
from pathlib import Path
from typing import Any, Protocol

from tracer_service.edge import files
from tracer_service.edge.list_age import list_state
from tracer_service.edge.networks import NetworkCounter
from tracer_service.edge.request_log import RequestLog
from tracer_service.protocol.reports import MOST_EVENTS
from tracer_service.system.processes import heartbeat
from tracer_service.system.urls import local_host

_REPORT_SECONDS, _SIGN_OFF_SECONDS = 2, 5
_PROBE_SECONDS, _ANSWER_SECONDS = 1, 4
# Waking this thread costs more CPU than counting a few lines. So it reads the log in batches, and pauses between them
# for as long as it can without letting the socket's buffer fill.
_SHORTEST_PAUSE_SECONDS, _LONGEST_PAUSE_SECONDS, _BATCH_LINES = 0.02, 0.25, 2000
# An estimate of the most lines a second that one of nginx's workers logs.
_WORKER_LINE_RATE = 20_000


class Service(Protocol):
    async def report_edge(self, name: str, report: dict[str, Any]) -> dict[str, Any]: ...


class Reporter:
    def __init__(
        self,
        name: str,
        settings: files.EdgeSettings,
        directory: Path,
        log: RequestLog,
        network_key: bytes,
        say: Callable[[str], None],
    ) -> None:
        self._name, self._settings, self._directory, self._log, self._say = name, settings, directory, log, say
        self._counter = NetworkCounter(network_key)
        # By event, when a viewer was first and last served. The event that has been idle longest is first.
        self._served: dict[str, tuple[float, float]] = {}
        self._warned: set[str] = set()
        self._has_reported = self._is_answering = False

    @contextmanager
    def running(self, service: AbstractAsyncContextManager[Service]) -> Iterator[None]:
        """Run the reporter in a thread.

        If the block ends without an error, tell the service that the edge has stopped on purpose. Otherwise the service
        will show this edge as down.
        """
        loop = asyncio.new_event_loop()
        ended: asyncio.Future[bool] = loop.create_future()
        thread = threading.Thread(target=loop.run_until_complete, args=[self._run(service, ended)], daemon=True)
        thread.start()
        is_clean = False
        try:
            yield
            is_clean = True
        finally:
            loop.call_soon_threadsafe(ended.set_result, is_clean)
            thread.join()
            loop.close()
            self._log.socket.close()

    async def _run(self, connecting: AbstractAsyncContextManager[Service], ended: asyncio.Future[bool]) -> None:
        async with connecting as service, asyncio.TaskGroup() as group:
            tasks = list(map(group.create_task, (self._count(), self._probe(), self._keep_reporting(service, ended))))
            is_clean = await asyncio.shield(ended)
            for task in tasks:
                task.cancel()
            await asyncio.wait(tasks)
            if is_clean and self._has_reported:
                self._read_log()
                await self._report(service, _SIGN_OFF_SECONDS, stopping=True)

    async def _count(self) -> None:
        loop, readable = asyncio.get_running_loop(), asyncio.Event()
        seconds_to_fill = self._log.capacity / (_WORKER_LINE_RATE * self._settings.worker_count)
        pause = min(max(seconds_to_fill, _SHORTEST_PAUSE_SECONDS), _LONGEST_PAUSE_SECONDS)
        while True:
            if lines := self._read_log():
                await asyncio.sleep(pause * (lines < _BATCH_LINES))
                continue
            readable.clear()
            loop.add_reader(self._log.socket, readable.set)
            try:
                await readable.wait()
            finally:
                loop.remove_reader(self._log.socket)

    def _read_log(self) -> int:
        now, wall_time, lines, events = time.monotonic(), time.time(), 0, set()
        for account, address in self._log.waiting(_BATCH_LINES):
            self._counter.add(account, address, now)
            events.add(account.partition(b"/")[0])
            lines += 1
        for event in map(bytes.decode, events):
            self._served[event] = self._served.pop(event, (wall_time,))[0], wall_time
            if len(self._served) > MOST_EVENTS:
                del self._served[next(iter(self._served))]
        return lines

    async def _keep_reporting(self, service: Service, ended: asyncio.Future[bool]) -> None:
        while not ended.done():
            if self._is_answering:
                await self._report(service, 5 * _REPORT_SECONDS)
            await asyncio.sleep(_REPORT_SECONDS if self._has_reported else 0.2)

    async def _probe(self) -> None:
        """Keep checking nginx. This is a task of its own, so that a slow service cannot make the edge look hung."""
        silence = "nginx does not answer, so this edge serves no viewers"
        while True:
            self._is_answering = await self._nginx_answers()
            if self._is_answering:
                heartbeat.beat()
                self._warned.discard(silence)
            elif self._has_reported:
                self._warn_once(silence)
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

    async def _report(self, service: Service, timeout: float, stopping: bool = False) -> None:
        self._has_reported, now = True, time.time()
        lost = self._log.lost() + self._counter.dropped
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
            self._warn_once("counts of networks are too low at this load; see the limits in docs/sharing.md")
        if self._counter.sees_one_network():
            self._warn_once("all viewers come from one network, so no shared link is noticed; give --trusted-proxy")
        failure = "the service gets no report from this edge, and so notices no shared link"
        try:
            async with asyncio.timeout(timeout):
                reply = await service.report_edge(self._name, report)
            self._counter.want(reply["wanted"])
            if reply["wrong_keys"]:
                self._warn_once("this edge refuses the service's tokens; give it the same TRACER_TOKEN_* settings")
            self._warned.discard(failure)
        except Exception as error:
            self._warn_once(failure, f": {str(error) or 'it did not answer in time'}")

    def _warn_once(self, warning: str, cause: str = "") -> None:
        if warning not in self._warned:
            self._warned.add(warning)
            self._say(f"warning: {warning}{cause}")
