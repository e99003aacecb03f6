"""Playing many pirate feeds at once against a running service. They all advance together."""

import asyncio
import time
from collections.abc import Callable, Sequence
from functools import partial
from random import Random
from typing import Any

from simulator.live.match import Report, with_retries
from simulator.pirates.coalition import Coalition
from simulator.pirates.detector import SimulatedDetector
from simulator.pirates.scenario import Scenario
from tracer_service.protocol.client.api import ApiError, Client
from tracer_service.protocol.client.detector import Detector
from tracer_service.tracing.feed.detection import Detection
from tracer_service.tracing.settings import EventSettings

_WINDOW = 1024
_BURST = 16
# With a pace, the feeds report in this many groups, spread over the duration of a segment.
_GROUPS = 20
_TIMEOUT_SECONDS = 120.0


class _Feed:
    """One pirate feed. Its segment t reaches the detector when the head is at t + `scenario.delay`."""

    def __init__(self, report: Report, scenario: Scenario, settings: EventSettings, seed: int) -> None:
        random = Random(seed)
        self.report, self.scenario = report, scenario
        self.coalition, self.reader = Coalition(scenario, settings, random), SimulatedDetector(scenario, random)
        # For each account: the first segment of the fetched window, and its symbols from there on.
        self.patterns: dict[int, tuple[int, list[int]]] = {}
        self.published: set[int] = set()

    def read(self, segment: int) -> Detection | None:
        held = {}
        for account in self.coalition.active(segment):
            first, symbols = self.patterns[account]
            if segment - first < len(symbols):
                held[account] = symbols[segment - first]
        return self.reader.read(segment, self.coalition.restream(segment, held)) if held else None


class Crowd:
    def __init__(self, client: Client, detector: Detector, cast: Sequence[tuple[Report, Scenario]], seed: int) -> None:
        self._client, self._detector, self._cast, self._seed = client, detector, cast, seed
        self.reports = [report for report, _ in cast]
        self._event, self._feeds = self.reports[0].event, dict[str, _Feed]()
        self._notices_read, self._length = 0, 0
        self.head, self.sent = -1, 0

    async def prepare(self) -> None:
        described = await self._client.event(self._event)
        settings = EventSettings.from_stored(described["settings"] | {"users": described["users"]})
        for number, (report, scenario) in enumerate(self._cast):
            self._feeds[report.feed] = _Feed(report, scenario, settings, self._seed + number)
        self._notices_read = len(await self._client.notices(self._event))
        self._length = min(max(scenario.max_segments for _, scenario in self._cast), described["code_length"] or 2**31)

    async def play(self, pace: float = 0.0, on_progress: Callable[[], None] = lambda: None) -> list[Report]:
        """Play until every account is caught or the segments run out.

        With no `pace`, go as fast as the service traces.
        """
        await self.prepare()
        began = time.monotonic()
        while self.head + 1 < self._length and any(report.at_large for report in self.reports):
            due = began + (self.head + 2) * pace
            await self.advance(1 if pace else min(_BURST, self._length - self.head - 1), due)
            if not pace:
                await self._traced()
            await self.learn_of_cuts()
            on_progress()
            await asyncio.sleep(due - time.monotonic())
        for view in await self._traced():
            report = self._feeds[view["feed"]].report
            report.tainted, report.seconds = view["tainted"], round(time.monotonic() - began, 2)
        await self.learn_of_cuts()
        return self.reports

    async def advance(self, segments: int = 1, due: float = 0.0) -> None:
        """Advance the head, and send each feed's new detections as one message.

        The messages are spread out until `due`, a time on the monotonic clock.
        """
        self.head += segments
        await self._detector.report_head(self.head)
        feeds, began = list(self._feeds.values()), time.monotonic()
        for group in range(_GROUPS):
            await asyncio.sleep(began + (due - began) * group / _GROUPS - time.monotonic())
            await asyncio.gather(*(self._report(feed, segments) for feed in feeds[group::_GROUPS]))

    async def learn_of_cuts(self) -> None:
        notices = await with_retries(partial(self._client.notices, self._event, self._notices_read))
        self._notices_read += len(notices)
        for notice in (each for each in notices if each["type"] in ("disconnect", "suspicion")):
            if feed := self._feeds.get(notice["feed"]):
                feed.report.record(notice)
                if notice["user"] in feed.report.pirates and notice["type"] == "disconnect":
                    feed.coalition.cut_off(feed.report.pirates.index(notice["user"]), self.head)

    async def _report(self, feed: _Feed, segments: int) -> None:
        stop, detections = self.head + 1 - feed.scenario.delay, []
        for segment in range(max(stop - segments, 0), stop) if feed.report.at_large else ():
            for account in feed.coalition.active(segment):
                if segment >= feed.patterns.get(account, (-_WINDOW,))[0] + _WINDOW:
                    feed.patterns[account] = segment, await self._pattern(feed.report.pirates[account], segment)
            if detection := feed.read(segment):
                detections.append(detection)
            feed.report.segments = segment + 1
        if detections:
            await self._detector.publish(feed.report.feed, detections)
            feed.published.update(each.segment for each in detections)
            self.sent += len(detections)

    async def _pattern(self, user: str, start: int) -> list[int]:
        try:
            return await with_retries(
                partial(self._client.pattern, self._event, user, start, min(_WINDOW, self._length - start))
            )
        except ApiError as error:
            if error.status != 403:
                raise
            return []

    async def _traced(self) -> list[dict[str, Any]]:
        """Wait until the service has traced every published detection, and return the feeds' descriptions."""
        deadline = time.monotonic() + _TIMEOUT_SECONDS
        expected = sum(len(feed.published) for feed in self._feeds.values())
        while time.monotonic() < deadline:
            views = await with_retries(partial(self._client.feeds, self._event))
            views = [view for view in views if view["feed"] in self._feeds]
            # Redelivery adds duplicates, so only first arrivals are counted.
            if sum(view[name] for view in views for name in ("scored", "tainted", "erased", "unused")) >= expected:
                return views
            await asyncio.sleep(0.05)
        raise TimeoutError(
            f"the service has not traced the detections after {_TIMEOUT_SECONDS:.0f} s; "
            f"see `tracer events show {self._event}`"
        )
