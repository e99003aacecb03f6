"""A broker that denies the service must not look like one that works."""

import asyncio
import json
import re
import socket

import pytest

from simulator.rig.broker import ACL, Mosquitto
from simulator.rig.deployment import deployment
from simulator.rig.process import HOST, wait_for
from simulator.rig.stores import Endpoint
from tests.support.live import Live, eventually, run_tracer
from tracer_service import BrokerUnavailable, Detection, Detector

pytestmark = pytest.mark.slow

RELEASED_ACL = """
user tracer
topic read tracer/v1/+/detections/#
topic read tracer/v1/+/head
topic write tracer/v1/+/created
topic write tracer/v1/+/disconnects
topic write tracer/v1/+/reinstatements
topic write tracer/v1/+/suspects
topic write tracer/v1/+/rejected
topic readwrite tracer/probe/#
"""


def without(rule):
    changed = re.sub(rf"topic {rule}\n", "", ACL)
    assert changed != ACL
    return changed


def doctor(url):
    result = run_tracer("doctor", "--mqtt", url, "--json")
    report = json.loads(result.stdout)
    assert result.returncode == bool(report["problems"])
    return report


@pytest.fixture(scope="module")
def running(tmp_path_factory):
    with deployment(tmp_path_factory.mktemp("acl")) as servers:
        yield servers


@pytest.fixture
def service(running):
    yield running.replicas[0].until_ready(), running.broker.url()
    running.broker.reload(ACL)


async def test_a_denied_notice_stays_in_the_outbox_shows_and_holds_up_no_other(live, running):
    await live.create()
    running.broker.reload(without("write .*/disconnects"))
    async with live.hearing("+") as heard:

        async def types():
            return [each["type"] for each in await heard(0) if each["type"] != "creation"]

        await live.api.disconnect(live.event, "bob")
        await live.api.reinstate(live.event, "bob")
        await eventually(lambda: asyncio.sleep(0, live.replica.status("/readyz") == 503), 10)
        assert "denies" in (await live.api.service())["causes"]["mqtt"]
        assert (await live.api.event(live.event))["undelivered"]["mqtt"] == 2
        assert live.replica.status("/readyz/api") == 200

        running.broker.reload(ACL)
        count = 0
        while (await types())[-2:] != ["disconnect", "reinstatement"]:
            await heard(count := count + 1)
        assert await types() == ["reinstatement", "disconnect", "reinstatement"]
    await eventually(live.api.ready)
    wait_for(lambda: live.replica.metric("tracer_undelivered_notices", event=live.event) == 0, "delivery")


async def test_denied_reading_shows_until_it_is_mended(live, running):
    running.broker.reload(without("read .*/detections/#"))
    wait_for(lambda: live.replica.metric("tracer_connected", peer="ingest") == 0, "the denial to show", 20)
    assert live.replica.status("/readyz") == 503
    assert "detections" in (await live.api.service())["causes"]["ingest"]
    running.broker.reload(ACL)
    await eventually(live.api.ready, 20)


@pytest.mark.parametrize(
    ("rule", "named"),
    [("write .*/disconnects", "disconnects"), ("read .*/detections/#", "detections"), ("read .*/head", "head")],
)
async def test_the_doctor_names_the_denied_topic_and_announces_nothing(tmp_path, rule, named):
    with Mosquitto(tmp_path, acl=without(rule)) as broker:
        async with Detector(broker.url(), "match") as detector:
            live = Live(None, broker.url(), "+", None, None, detector)
            async with live.hearing("reinstatements") as heard:
                [problem] = (await asyncio.to_thread(doctor, broker.url("tracer")))["problems"]
                assert f"tracer/v1/+/{named}" in problem
                with pytest.raises(TimeoutError):
                    await asyncio.wait_for(heard(1), 0.2)


class WithoutMqtt5(Endpoint):
    """Answers a CONNECT of another version as MQTT 3.1.1 prescribes."""

    def finish_request(self, request, client):
        if b"MQTT\x04" in request.recv(16, socket.MSG_PEEK):
            return super().finish_request(request, client)
        request.recv(4096)
        request.sendall(b"\x20\x02\x00\x01")


@pytest.mark.parametrize("old_protocol", [False, True])
async def test_the_released_acl_keeps_working_also_without_mqtt_5(tmp_path, old_protocol):
    with deployment(tmp_path, replicas=0) as running, WithoutMqtt5(running.broker.port) as old:
        running.broker.reload(RELEASED_ACL)
        url = running.broker.url("tracer").replace(str(running.broker.port), str(old.port)) if old_protocol else None
        replica = running.add_replica(**{"mqtt": url} if url else {})
        report = doctor(replica.settings["mqtt"])
        assert (report["problems"], "cannot tell" in str(report["notes"])) == ([], True)
        assert replica.status("/readyz") == 200
        async with Live.open(replica, running.broker.url()) as live, live.hearing("disconnects") as heard:
            await live.create()
            await live.restream("mallory")
            assert (await heard(1))[0]["user"] == "mallory"


async def test_a_detector_learns_that_it_is_denied(running):
    async with Detector(f"mqtt://backend:backend-password@{HOST}:{running.broker.port}", "match") as detector:
        with pytest.raises(BrokerUnavailable, match=r"denies.*detections/tv"):
            await asyncio.wait_for(detector.publish("tv", [Detection(0, 1)]), 10)
