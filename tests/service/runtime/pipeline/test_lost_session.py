"""A broker that has forgotten the service's session acknowledged detections that the service will never see."""

import asyncio

import pytest

from simulator.rig.deployment import deployment
from simulator.rig.process import wait_for
from tests.support.live import Live, eventually


def restart_broker(running, forget):
    [replica] = running.replicas
    connections = replica.log.read_text().count("taking detections")
    running.broker.stop()
    if forget:
        (running.broker.directory / "mosquitto.db").unlink()
    running.broker.start()
    wait_for(lambda: replica.log.read_text().count("taking detections") > connections, "ingest to be back")


@pytest.mark.slow
async def test_a_lost_session_is_reported_and_a_first_or_a_resumed_one_is_not(tmp_path):
    with deployment(tmp_path) as running:
        [replica] = running.replicas
        async with Live.open(replica, running.broker.url()) as live:
            await live.create()
            await asyncio.to_thread(restart_broker, running, forget=False)
            assert replica.metric("tracer_rejected_total", reason="lost_session") == 0

            await asyncio.to_thread(restart_broker, running, forget=True)
            assert replica.metric("tracer_rejected_total", reason="lost_session") == 1
            assert "the broker has lost the service's session" in replica.log.read_text()

            async def needs():
                return (await live.http.get(live.path("/overview"))).json()["needs"]

            assert [need["text"] for need in await eventually(needs)] == ["Detections may have been lost."]
            assert [each["reason"] for each in (await live.api.event(live.event))["refusals"]] == ["lost_session"]
            assert (await live.restream("mallory"))["accused"] == ["mallory"]
