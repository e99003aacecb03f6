"""Playing one pirate feed against a running service, using only its public interface."""

import asyncio
import time
from collections.abc import Awaitable, Callable
from dataclasses import dataclass, field
from functools import partial
from random import Random
from typing import Any, TypeVar

import stamina

from simulator.pirates.coalition import Coalition
from simulator.pirates.detector import SimulatedDetector
from simulator.pirates.scenario import Scenario
from tracer_service.protocol.client.api import ApiError, Client
from tracer_service.protocol.client.detector import Detector
from tracer_service.tracing.feed.detection import Detection
from tracer_service.tracing.settings import EventSettings

Result = TypeVar("Result")
_WINDOW = 4096
_SMALLEST_BURST = 16
_TIMEOUT_SECONDS = 60.0


@dataclass
class Report:
    event: str
    feed: str
    pirates: list[str]
    segments: int = 0
    tainted: int = 0
    seconds: float = 0.0
    # The accusations of pirates, and any accusations of innocent users.
    caught: list[dict[str, Any]] = field(default_factory=list)
    innocents: list[dict[str, Any]] = field(default_factory=list)

    @property
    def at_large(self) -> list[str]:
        return [user for user in self.pirates if all(catch["user"] != user for catch in self.caught)]

    def record(self, notice: dict[str, Any]) -> None:
        """Record a disconnect or a suspicion.

        One about an innocent user counts only if this feed's evidence caused it.
        """
        summary = {name: notice[name] for name in ("user", "segment", "score", "threshold")}
        if notice["user"] in self.at_large:
            self.caught.append(summary)
        elif notice["user"] not in self.pirates and (notice["feed"], notice["cause"]) == (self.feed, "evidence"):
            self.innocents.append(summary)

    def as_dict(self) -> dict[str, Any]:
        return vars(self) | {"at_large": self.at_large, "all_caught": not self.at_large}


async def with_retries(call: Callable[[], Awaitable[Result]]) -> Result:
    """Retry the call after temporary errors, so that the simulation survives a restart of the service."""

    def temporary(error: BaseException) -> bool:
        return isinstance(error, ApiError) and error.temporary

    async for attempt in stamina.retry_context(on=temporary, attempts=None, timeout=_TIMEOUT_SECONDS, wait_max=1):
        with attempt:
            result = await call()
    return result


class Match:
    """One pirate feed. Each segment takes `pace` seconds. If that is 0, the feed runs as fast as possible."""

    def __init__(self, client: Client, detector: Detector, report: Report, scenario: Scenario, seed: int) -> None:
        self._client, self._detector, self._scenario = client, detector, scenario
        self._random = Random(seed)
        self._patterns: dict[int, list[int]] = {}
        self._reader = SimulatedDetector(scenario, self._random)
        self._published: set[int] = set()
        self._notices_read = 0
        self.report = report

    async def play(
        self, pace: float = 0.0, on_progress: Callable[[Report, dict[str, Any]], None] | None = None
    ) -> Report:
        scenario, report, began = self._scenario, self.report, time.monotonic()
        described = await self._client.event(report.event)
        coalition = Coalition(scenario, EventSettings.from_stored(described["settings"]), self._random)
        self._notices_read = len(await self._client.notices(report.event))
        # Without a pace, segments are sent in bursts, because a round trip for each would be the bottleneck. The head
        # tells the service how far the pirates had got, so that what they sent after being accused is still discarded.
        burst = 1 if pace else max(scenario.delay + 1, _SMALLEST_BURST)
        last = min(scenario.max_segments, described["code_length"] or scenario.max_segments)
        while report.at_large and report.segments < last:
            first = report.segments
            report.segments = min(first + burst, last, (first // _WINDOW + 1) * _WINDOW)
            head = report.segments - 1 + (scenario.delay if pace else 0)
            if first % _WINDOW == 0:
                await self._fetch_patterns(first, described["code_length"])
            detections = self._restream(coalition, range(first, report.segments))
            await self._detector.report_head(head)
            if detections:
                await self._detector.publish(report.feed, detections)
                self._published.update(each.segment for each in detections)
                view = await self._traced()
                report.tainted = view["tainted"]
                await self._read_notices(coalition, head)
                if on_progress:
                    on_progress(report, view)
                if view["unused"]:
                    break
            await asyncio.sleep(began + report.segments * pace - time.monotonic())
        report.seconds = round(time.monotonic() - began, 2)
        return report

    async def _fetch_patterns(self, start: int, code_length: int | None) -> None:
        count = min(_WINDOW, (code_length or start + _WINDOW) - start)
        for account, user in enumerate(self.report.pirates):
            try:
                fetch = partial(self._client.pattern, self.report.event, user, start, count)
                self._patterns[account] = await with_retries(fetch)
            except ApiError as error:
                if error.status != 403:
                    raise
                self._patterns[account] = []

    def _restream(self, coalition: Coalition, segments: range) -> list[Detection]:
        detections = []
        for segment in segments:
            place, patterns = segment % _WINDOW, self._patterns
            held = {each: patterns[each][place] for each in coalition.active(segment) if place < len(patterns[each])}
            if held and (detection := self._reader.read(segment, coalition.restream(segment, held))):
                detections.append(detection)
        return detections

    async def _traced(self) -> dict[str, Any]:
        """Wait until the service has traced every published detection, and return the feed's description."""
        deadline = time.monotonic() + _TIMEOUT_SECONDS
        while time.monotonic() < deadline:
            try:
                view = await with_retries(partial(self._client.feed, self.report.event, self.report.feed))
                # Redelivery adds duplicates, so only first arrivals are counted.
                if sum(view[name] for name in ("scored", "tainted", "erased", "unused")) >= len(self._published):
                    return view
            except ApiError as error:
                if error.status != 404:
                    raise
            await asyncio.sleep(0.005)
        raise TimeoutError(
            f"the service has not traced the detections after {_TIMEOUT_SECONDS:.0f} s; "
            "check that it uses this broker, and its `rejected` topic"
        )

    async def _read_notices(self, coalition: Coalition, head: int) -> None:
        report = self.report
        notices = await with_retries(partial(self._client.notices, report.event, self._notices_read))
        self._notices_read += len(notices)
        for notice in (each for each in notices if each["type"] in ("disconnect", "suspicion")):
            user, ours = notice["user"], notice["feed"] == report.feed
            report.record(notice)
            if user in report.pirates and notice["type"] == "disconnect":
                delayed = notice["segment"] + self._scenario.delay if ours else head
                coalition.cut_off(report.pirates.index(user), max(delayed, head))
