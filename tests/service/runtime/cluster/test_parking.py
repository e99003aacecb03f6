"""Feeds that are idle, or have no signal, keep no live one waiting."""

from random import Random

import pytest

from simulator.rig.deployment import deployment
from tests.support.live import Live, eventually
from tracer_service import Detection

pytestmark = pytest.mark.slow

SCHEMES = [{"scheme": "wald"}, {"scheme": "joint"}, {"revision": 1}, {}]


@pytest.fixture(scope="module")
def cramped(tmp_path_factory):
    """With room for two feeds of a million users under `wald`."""
    with deployment(tmp_path_factory.mktemp("cramped"), memory_limit="10MB") as running:
        yield running.replicas[0], running.broker.url()


async def test_an_idle_feed_is_parked_under_any_scheme_and_comes_back_with_all_its_evidence(tmp_path):
    with deployment(tmp_path, park_seconds=0.3) as running:
        for number, scheme in enumerate(SCHEMES):
            async with Live.open(running.replicas[0], running.broker.url(), f"event-{number}") as live:
                await live.create(users=3000, segment_seconds=0.1, **scheme)
                copies = await live.copies("mallory", 0, 300)
                await live.send(copies, "unbroken")
                await live.send(copies[:20])

                async def parked(live=live):
                    listed = live.replica.metric("tracer_feed_parked", event=live.event, feed="tv")
                    return listed and live.replica.metric("tracer_owned_feeds") == 0

                await eventually(parked)
                assert live.replica.metric("tracer_feed_owned", event=live.event) is None
                assert (await live.send(copies[20:]))["accused"] == ["mallory"]
                evidence = [await live.api.evidence(live.event, "mallory", feed) for feed in ("tv", "unbroken")]
                assert evidence[0]["score_path"] == evidence[1]["score_path"]


async def test_idle_feeds_give_their_memory_to_a_live_one(cramped):
    async with Live.open(*cramped, "idle") as live:
        await live.create(users=1_000_000, scheme="wald", segment_seconds=0.1)
        for feed in ("first", "second"):
            await live.send([Detection(0, 1)], feed)
        await live.detector.publish("tv", await live.copies("mallory", 0, 400))
        assert (await live.traced(400, seconds=15))["accused"] == ["mallory"]
        await live.api.delete_event("idle")


async def test_busy_feeds_with_no_signal_give_their_memory_to_a_live_one(cramped):
    async with Live.open(*cramped, "junk") as live:
        # Segments this long keep a feed from ever counting as idle.
        await live.create(users=1_000_000, scheme="wald", segment_seconds=600)
        random = Random(0)
        for feed in ("first", "second"):
            view = await live.send([Detection(segment, random.getrandbits(1)) for segment in range(700)], feed)
            assert view["signal"]["state"] == "absent"
        await live.detector.publish("tv", await live.copies("mallory", 0, 400))
        assert (await live.traced(400, seconds=15))["accused"] == ["mallory"]
