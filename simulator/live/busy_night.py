"""Background restreams for the demo: single-account pirates who come and go, and a few faulty detectors."""

import asyncio
from collections.abc import Callable, Collection
from dataclasses import dataclass, field
from itertools import count
from random import Random

from simulator.live import audience
from simulator.pirates.attacks import copy_of
from simulator.pirates.detector import SimulatedDetector
from simulator.pirates.scenario import Scenario
from tracer_service.protocol.client.api import ApiError, Client
from tracer_service.protocol.client.detector import Detector

FEEDS = 48
_SITES = ("goalcast", "kickoff-hd", "livefooty", "matchday", "terrace-4k", "touchline")
_FAULTS = {7: Scenario(detector="noise"), 19: Scenario(detector="noise"), 30: Scenario(offset=3)}
_USUAL = Scenario(error_rate=0.02, erasure_rate=0.02)
# Faulty feeds start with this many detections, which is enough for the service to report that a feed has no signal.
_FAULTY_FEED_DETECTIONS = 520
_WINDOW, _ROUND_SECONDS = 4096, 2.0
# The chance, for each segment, that a pirate who was disconnected returns with a new account.
_RETURN_CHANCE = 0.04


@dataclass
class _Restream:
    feed: str
    reader: SimulatedDetector
    faulty: bool
    account: str | None = None
    next_segment: int = 0
    # The account's symbols, by segment.
    symbols: dict[int, int] = field(default_factory=dict)


class BusyNight:
    def __init__(self, client: Client, detector: Detector, event: str, users: int, taken: Collection[str]) -> None:
        self._client, self._detector, self._event = client, detector, event
        self._random = random = Random(0)
        # Pirates may use at most a quarter of the accounts, so that most of the audience stays honest.
        drawn = map(audience.viewer, random.sample(range(users), min(users // 4, 50_000)))
        self._accounts = [user for user in drawn if user not in taken]
        self._restreams = [
            _Restream(
                f"{_SITES[number % len(_SITES)]}-{number // len(_SITES) + 1}",
                SimulatedDetector(_FAULTS.get(number, _USUAL), random),
                number in _FAULTS,
            )
            for number in range(FEEDS)
        ]
        self._segment = self._notices_read = 0

    async def open(self) -> None:
        """Give the event some history: suspects from a spell in observe mode, and one retired feed."""
        await self._client.change_event(self._event, mode="observe")
        early = [each for at, each in enumerate(self._restreams) if each.faulty or at % 4 == 0]
        for restream in early:
            await self._send(restream, range(_FAULTY_FEED_DETECTIONS if restream.faulty else 130), True)
        for restream in early:
            while not await self._is_traced(restream.feed):
                await asyncio.sleep(0.1)
        await self._client.change_event(self._event, mode="enforce")
        await self._client.retire_feed(self._event, early[0].feed)
        await self._send(early[0], range(130, 132), True)
        self._restreams.remove(early[0])
        for restream in early:
            restream.account = restream.account if restream.faulty else None

    async def play(self, head: Callable[[], int]) -> None:
        """Send detections until cancelled.

        Keep up with `head`, and continue at a real match's pace once it stops moving.
        """
        for turn in count():
            segments = range(self._segment, max(self._segment + 1, head()))
            self._segment = segments.stop
            notices = await self._client.notices(self._event, self._notices_read)
            self._notices_read += len(notices)
            cut_off = {notice["user"] for notice in notices if notice["type"] == "disconnect"}
            for restream in self._restreams:
                if restream.account in cut_off:
                    restream.account = None
                # A pirate who is disconnected takes a while to find another account.
                wanted = self._random.random() < (0.3 if turn < 5 else _RETURN_CHANCE * min(len(segments), 8))
                if fresh := range(max(segments.start, restream.next_segment), segments.stop):
                    await self._send(restream, fresh, wanted)
            await asyncio.sleep(_ROUND_SECONDS)

    async def _send(self, restream: _Restream, segments: range, may_sign_up: bool) -> None:
        if restream.account is None:
            if not may_sign_up or not self._accounts:
                return
            restream.account, restream.symbols = self._accounts.pop(), {}
        if segments[-1] not in restream.symbols:
            try:
                pattern = await self._client.pattern(self._event, restream.account, segments.start, _WINDOW)
            except ApiError as error:
                if error.status != 403:
                    raise
                restream.account = None
                return
            restream.symbols = dict(enumerate(pattern, segments.start))
        readings = (
            restream.reader.read(at, copy_of(restream.symbols[at], 2)) for at in segments if at in restream.symbols
        )
        await self._detector.publish(restream.feed, filter(None, readings))
        restream.next_segment = segments.stop

    async def _is_traced(self, feed: str) -> bool:
        try:
            return not (await self._client.feed(self._event, feed))["backlog"]
        except ApiError as error:
            if error.status != 404:
                raise
            return False
