import asyncio
import json
import stat
from collections import Counter
from contextlib import suppress
from itertools import count

import aiomqtt
import psutil
import pytest

from simulator.rig.process import HOST, wait_for
from tests.support.live import USERS, Live, embedded, eventually, run_tracer
from tracer_service import BrokerUnavailable, Detection
from tracer_service.protocol.bus import topics
from tracer_service.protocol.bus.address import BrokerAddress
from tracer_service.protocol.bus.connection import connect
from tracer_service.protocol.bus.messages import encode_detections
from tracer_service.protocol.embedded_folder import SECRETS
from tracer_service.service.runtime.replica.loops import cancel

pytestmark = pytest.mark.slow


def all_gone(processes):
    return not any(each.is_running() and each.status() != psutil.STATUS_ZOMBIE for each in processes)


async def test_embedded_mode_survives_a_kill_refuses_a_twin_and_leaves_nothing_running(tmp_path):
    data = tmp_path / "tracer data"
    with embedded(tmp_path) as (replica, broker):
        assert {stat.S_IMODE((data / name).stat().st_mode) for name in SECRETS} == {0o600}
        children = psutil.Process(replica.child.pid).children(recursive=True)
        listening = [each.laddr.ip for child in children for each in child.net_connections() if each.status == "LISTEN"]
        assert listening == ["127.0.0.1"] * 3
        async with Live.open(replica, broker) as live:
            await live.create()
            copies = await live.copies("mallory", 0, 300)
            await live.send(copies[:15])
            scores = [(await live.api.user("match", user))["scores"] for user in USERS]

            twin = await asyncio.to_thread(run_tracer, "serve", "--embedded", data, "--listen", "127.0.0.1:0")
            assert (twin.returncode, twin.stderr) == (1, f"error: {data} is in use by another tracer\n")

            replica.kill()
            replica.start().until_ready()
            assert all_gone(children)
            assert [(await live.api.user("match", user))["scores"] for user in USERS] == scores
            # One message each, and many more than the broker lets be in flight.
            await live.publish_each(copies)
            assert (await live.traced(315))["accused"] == ["mallory"]
        listed = run_tracer("events", "list", "--embedded", data, "--json")
        assert [each["event"] for each in json.loads(listed.stdout)["events"]] == ["match"]

        children = psutil.Process(replica.child.pid).children(recursive=True)
        assert replica.stop() == 0
        assert all_gone(children)
    lines = [json.loads(line) for line in replica.log.read_text().splitlines()]
    assert lines[-1]["message"] == "stopped"
    assert not any(replica.settings[name] in str(lines) for name in SECRETS)


async def test_an_embedded_server_that_dies_is_started_again(tmp_path):
    with embedded(tmp_path) as (replica, broker):
        async with Live.open(replica, broker) as live:
            await live.create()
            servers = [
                each for each in psutil.Process(replica.child.pid).children(recursive=True) if not each.children()
            ]
            for server in servers:
                server.kill()
            wait_for(lambda: replica.status("/readyz") == 503, "the loss to show")
            await eventually(live.api.ready)
            assert (await live.restream("mallory"))["accused"] == ["mallory"]


def broker_of(replica):
    [broker] = [each for each in psutil.Process(replica.child.pid).children() if ".broker" in " ".join(each.cmdline())]
    return broker


async def test_every_detection_that_was_acknowledged_is_traced_across_restarts(tmp_path):
    acknowledged = []

    async def publish(broker, feed):
        """Only what was not acknowledged is sent again."""
        segments = count()
        segment = next(segments)
        while True:
            with suppress(BrokerUnavailable):
                async with connect(BrokerAddress.parse(broker)) as connection:
                    while True:
                        payload = encode_detections([Detection(segment, None)])
                        await connection.publish([(topics.detections("match", feed), payload)])
                        acknowledged.append(feed)
                        segment = next(segments)
                        await asyncio.sleep(0.002)
            await asyncio.sleep(0.01)

    async def some_more():
        before = len(acknowledged)
        await eventually(lambda: asyncio.sleep(0, len(acknowledged) > before + 50))

    with embedded(tmp_path) as (replica, broker):
        async with replica.client() as api:
            await api.create_event("match", {"users": 10})
            publishers = [asyncio.create_task(publish(broker, feed)) for feed in ("one", "two")]
            for end in (replica.stop, replica.kill):
                await some_more()
                await asyncio.to_thread(end)
                await asyncio.to_thread(lambda: replica.start().until_ready())
            await some_more()
            (killed := broker_of(replica)).kill()
            await asyncio.to_thread(killed.wait, 30)
            await some_more()
            await asyncio.gather(*map(cancel, publishers))

            async def missing():
                traced = {feed["feed"]: feed["erased"] for feed in await api.feeds("match")}
                return Counter(acknowledged) - Counter(traced)

            async def all_traced():
                return not await missing()

            with suppress(AssertionError):
                await eventually(all_traced, 10)
            assert await missing() == {}, f"of {len(acknowledged)}"
            assert (await api.event("match"))["refusals"] == []


@pytest.mark.parametrize("qos", [1, 2])
async def test_a_publisher_is_answered_only_once_the_tracer_has_stored_its_message(tmp_path, qos):
    with embedded(tmp_path) as (replica, broker):
        async with Live.open(replica, broker) as live, aiomqtt.Client(HOST, BrokerAddress.parse(broker).port) as client:
            await live.create()
            with replica.paused():
                await client.publish("elsewhere", b"not for the service", qos)
                payload = encode_detections([Detection(0, 1)])
                publishing = asyncio.create_task(client.publish(topics.detections("match", "tv"), payload, qos))
                assert not (await asyncio.wait([publishing], timeout=0.5))[0]
            await publishing
            assert (await live.traced(1))["scored"] == 1


async def test_a_broker_that_accepts_no_more_connections_is_started_again(tmp_path):
    """rumqttd gets into that state when a client with a slash in its id has tried twice."""
    with embedded(tmp_path) as (replica, broker):
        for _ in range(2):
            with pytest.raises(BrokerUnavailable):
                async with connect(BrokerAddress.parse(broker), "detector/1"):
                    pass
        wait_for(lambda: "an embedded server died" in replica.log.read_text(), "the restart", seconds=30)
        wait_for(lambda: replica.log.read_text().count("taking detections") > 1, "ingest to be back")
        async with Live.open(replica, broker) as live:
            await live.create()
            assert (await live.restream("mallory"))["accused"] == ["mallory"]
