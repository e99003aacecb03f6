import asyncio
from collections import Counter

import pytest

from simulator.rig.deployment import deployment
from tests.support.live import Live, eventually
from tracer_service import Detection

pytestmark = pytest.mark.slow

FEEDS = [f"feed-{number}" for number in range(12)]


async def owners(live):
    return Counter(feed["owner"] for feed in await live.api.feeds(live.event))


async def test_feeds_spread_over_replicas_and_nodes_and_outlive_a_replica(tmp_path):
    with deployment(tmp_path, "cluster") as running:
        async with Live.open(running.replicas[0], running.broker.url()) as first:
            await first.create()
            copies = await first.copies("mallory", 0, 300)
            for feed in FEEDS:
                await first.send(copies[:10], feed)
            await asyncio.to_thread(running.add_replica)
            async with Live.open(running.replicas[1], running.broker.url()) as second:

                async def even():
                    counts = await owners(second)
                    return None not in counts and list(counts.values()) == [6, 6]

                await eventually(even)
                assert sum(bool(node.client.keys("tracer:*:log")) for node in running.stores) >= 2
                assert await first.api.user("match", "alice") == await second.api.user("match", "alice")

                # The first replica also holds ingest and delivery.
                async with second.hearing("disconnects") as heard:
                    running.replicas[0].kill()
                    for feed in FEEDS:
                        await second.detector.publish(feed, copies[10:])
                    for feed in FEEDS:
                        assert (await second.traced(300, feed))["accused"] == ["mallory"]
                    assert [each["user"] for each in await heard(1)] == ["mallory"]
                assert len(await second.api.accusations("match")) == 1
                await second.api.delete_event("match")
                assert not any(node.client.keys("tracer:*:log") for node in running.stores)


async def test_a_damaged_feed_and_one_past_the_memory_limit_hold_up_no_other(tmp_path):
    with deployment(tmp_path, memory_limit="10MB") as running:
        async with Live.open(running.replicas[0], running.broker.url()) as live:
            # There is room for two such feeds. Segments this long keep a feed from ever counting as idle.
            await live.create(users=1_000_000, scheme="wald", segment_seconds=600)
            await live.send([Detection(0, 1)], "damaged")
            [log] = running.store.client.keys("tracer:*:log")
            running.store.client.set(log, "not a stream")
            async with live.hearing("rejected") as heard:
                await live.detector.publish("damaged", [Detection(1, 1)])
                assert (await heard(1))[0]["reason"] == "damaged_store"
            assert (await live.restream("mallory", feed="healthy"))["accused"] == ["mallory"]

            await live.detector.publish("third", [Detection(0, 1)])
            await eventually(lambda: live.api.feed(live.event, "third"))
            # Once a later, small feed is traced, the replica has also decided about the third.
            async with Live.open(running.replicas[0], running.broker.url(), "small") as small:
                await small.create()
                await small.send([Detection(0, 1)])
                await small.api.delete_event("small")
            await eventually(lambda: asyncio.sleep(0, live.replica.metric("tracer_owned_feeds") == 2))
            third = await live.api.feed(live.event, "third")
            assert (third["owner"], third["scored"], third["backlog"]) == (None, 0, 1)
            await asyncio.to_thread(running.add_replica)
            assert (await live.traced(1, "third"))["scored"] == 1
