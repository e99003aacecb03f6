"""A scripted match that is published while faults strike, and then held against an undisturbed run."""

import asyncio
import json
from collections import defaultdict
from contextlib import asynccontextmanager, suppress
from random import Random

import pytest

from simulator.live.match import with_retries
from tests.support.live import eventually
from tracer_service import Client, Detection, Detector, EventSettings, Tracer
from tracer_service.protocol.bus import topics
from tracer_service.protocol.bus.address import BrokerAddress
from tracer_service.protocol.bus.connection import BrokerUnavailable, connect
from tracer_service.service.runtime.replica.loops import cancel

FEEDS = ("one", "two")
# A fresh account takes over each feed this often, so that accusations fall amid the faults.
TURN = 120
TURNS = 400
BURST = 6


class ScriptedMatch:
    def __init__(self, api, broker, event, settings):
        self.api, self.broker, self.event, self.settings = api, broker, event, settings
        self.users = [f"{feed}-{turn}" for turn in range(TURNS) for feed in FEEDS]
        # In order: ("head", segment), or (feed, detections).
        self.sent = []
        self.heard = defaultdict(set)
        self._finishing = False

    async def prepare(self):
        await self.api.create_event(self.event, self.settings)
        await self.api.enrol(self.event, self.users)
        self._patterns = {
            user: await self.api.pattern(self.event, user, index // len(FEEDS) * TURN, TURN)
            for index, user in enumerate(self.users)
        }

    def script(self):
        chance = Random(0)
        for first in range(0, TURN * TURNS, BURST):
            yield "head", first + BURST + 3
            for feed in FEEDS:
                pattern = self._patterns[f"{feed}-{first // TURN}"]
                burst = [
                    Detection(segment, None)
                    if chance.random() < 0.05
                    else Detection(segment, pattern[segment % TURN], 0.99)
                    for segment in range(first, first + BURST)
                ]
                chance.shuffle(burst)
                yield feed, burst

    async def publish(self, detector, step):
        kind, content = step
        await (detector.report_head(content) if kind == "head" else detector.publish(kind, content))
        self.sent.append(step)

    async def _publish_steadily(self, pause):
        async with Detector(self.broker, self.event, patience=120) as detector:
            for step in self.script():
                await self.publish(detector, step)
                if self._finishing and len(self.sent) > 3 * TURN // BURST * 2:
                    return
                await asyncio.sleep(0 if self._finishing else pause)

    async def _listen(self, subscribed):
        """As a back end should: in a session that the broker keeps while it is away."""
        while True:
            with suppress(BrokerUnavailable):
                async with connect(BrokerAddress.parse(self.broker), f"backend-{self.event}") as connection:
                    await connection.subscribe(topics.notice(self.event, "disconnect"))
                    subscribed.set()
                    while taken := await connection.take():
                        for notice in (json.loads(message.payload) for message in taken):
                            self.heard[notice["user"]].add(notice["id"])
                        connection.acknowledge(taken)
            await asyncio.sleep(0.1)

    @asynccontextmanager
    async def on_air(self, pause=0.02):
        """Detections flow for as long as the block runs. At its end, the result is checked."""
        subscribed = asyncio.Event()
        listening = asyncio.create_task(self._listen(subscribed))
        await subscribed.wait()
        publishing = asyncio.create_task(self._publish_steadily(pause))
        try:
            yield self
            self._finishing = True
            await publishing
            accusations = await self.check()
            await eventually(lambda: asyncio.sleep(0, len(self.heard) >= len(accusations)), 60)
            assert self.heard == {each["user"]: {each["id"]} for each in accusations}
        finally:
            await cancel(publishing)
            await cancel(listening)

    async def logged(self, and_traced=False):
        """Wait until every detection sent is in the log."""
        expected = {feed: sum(len(content) for kind, content in self.sent if kind == feed) for feed in FEEDS}
        views = []

        async def arrived():
            views[:] = await self.api.feeds(self.event)
            counts = {
                view["feed"]: sum(view[name] for name in ("scored", "tainted", "erased", "backlog")) for view in views
            }
            return counts == expected and not (and_traced and any(view["backlog"] for view in views))

        try:
            await eventually(arrived, 120)
        except AssertionError as late:
            late.add_note(
                f"sent {expected}; the feeds have {[view | {'accused': len(view['accused'])} for view in views]}"
            )
            raise

    async def check(self):
        """The same scores and accusations as the same detections give in process, with no fault."""
        await self.logged(and_traced=True)
        await with_retries(lambda: self.api.close_event(self.event))
        undisturbed = Tracer(self.settings, await with_retries(lambda: self.api.key(self.event)))
        undisturbed.enrol(self.users)
        await asyncio.to_thread(self._play_into, undisturbed)

        accusations = await with_retries(lambda: self.api.accusations(self.event))
        assert len(accusations) >= len(FEEDS)
        assert sorted((each["user"], each["feed"], each["segment"], each["score"]) for each in accusations) == sorted(
            (each.user, each.feed, each.segment, pytest.approx(each.score)) for each in undisturbed.accusations
        )
        for user in self.users[:4] + self.users[-4:]:
            assert (await with_retries(lambda user=user: self.api.user(self.event, user)))["scores"] == pytest.approx(
                undisturbed.scores(user)
            )
        return accusations

    def _play_into(self, tracer):
        for kind, content in self.sent:
            if kind == "head":
                tracer.report_head(content)
            for each in () if kind == "head" else content:
                tracer.detect(kind, each.segment, each.symbol, each.confidence)


@asynccontextmanager
async def scripted(replica, broker, event="match", scheme="universal", users=100_000):
    settings = EventSettings(users, scheme, max_colluders=1, epsilon=1e-4, delay_segments=2, max_feeds=len(FEEDS))
    async with Client(replica.url, replica.settings["api_token"]) as api:
        match = ScriptedMatch(api, broker, event, settings)
        await match.prepare()
        yield match
