"""A wrong head or a stray segment number is reported, and does no lasting harm."""

import asyncio
import subprocess

import pytest

from simulator.rig.deployment import deployment
from simulator.rig.process import program
from tests.support.live import eventually
from tracer_service import Detection

STRAY = 2_000_000_000


@pytest.fixture(scope="module")
def running(tmp_path_factory):
    with deployment(tmp_path_factory.mktemp("numbers")) as servers:
        yield servers


@pytest.fixture
def service(running):
    return running.replicas[0].until_ready(), running.broker.url()


@pytest.mark.slow
async def test_a_corrected_head_lifts_the_taint(live):
    await live.create(delay_segments=5)
    await live.detector.report_head(STRAY)
    stuck = await live.restream("mallory")
    assert stuck["tainted"] > 200
    await live.detector.report_head(309)
    view = await live.restream("carol", 300)
    assert view["accused"] == ["mallory", "carol"]
    assert view["tainted"] == stuck["tainted"] + 10 + 5
    assert (await live.api.replay_log(live.event, "tv"))["agrees_with_record"]
    assert stuck["tainted_through"] == STRAY
    assert live.replica.metric("tracer_discarded_detections", event=live.event) == view["tainted"]


async def test_a_stray_number_before_a_confirmation_taints_no_more_and_moves_no_column(live, running):
    column = (await live.create(mode="observe", delay_segments=5))["column_key"].format
    await live.restream("mallory")
    await live.send([Detection(STRAY, 1)])
    await live.send([Detection(STRAY, 1)], "miswired")
    # Once two later events have had their columns written in turn, a whole round has seen the stray numbers.
    for later in ("later", "last"):
        first = (await live.api.create_event(f"{live.event}-{later}", {"users": 10}))["column_key"].format(segment=0)
        await eventually(lambda first=first: asyncio.sleep(0, running.store.client.exists(first)))
    assert running.store.client.exists(column(segment=304))
    await live.api.confirm(live.event, "mallory")
    view = await live.restream("carol", 300)
    assert (view["tainted"], view["accused"]) == (5, ["mallory", "carol"])


async def test_an_implausible_jump_is_reported(live):
    await live.create()
    before = live.replica.metric("tracer_rejected_total", reason="implausible_jump")
    async with live.hearing("rejected") as heard:
        await live.detector.report_head(20)
        await live.send([Detection(segment, 0) for segment in range(20)])
        await live.send([Detection(STRAY, 1)])
        await live.detector.report_head(900)
        await live.detector.report_head(STRAY)
        reports = await asyncio.wait_for(heard(2), 5)
    assert [(each["reason"], each["topic"].rpartition("/")[2]) for each in reports] == [
        ("implausible_jump", "tv"),
        ("implausible_jump", "head"),
    ]
    assert "from 19 to 2,000,000,000" in reports[0]["cause"]
    assert live.replica.metric("tracer_rejected_total", reason="implausible_jump") == before + 2
    assert "from 900 to 2,000,000,000" in live.replica.log.read_text()


def retain(live, subtopic, payload):
    address = f"{live.broker}/tracer/v1/{live.event}/{subtopic}"
    subprocess.run([program("mosquitto_pub"), "-L", address, "-q", "1", "-r", "-m", payload], check=True)


@pytest.mark.slow
async def test_a_deleted_events_retained_messages_do_not_enter_its_namesake(live):
    await live.create()
    retain(live, "head", '{"segment": 5000}')
    retain(live, "detections/old", '{"segment": 4990, "symbol": 1}')
    await live.traced(1, "old")
    assert (await eventually(lambda: live.api.event(live.event)))["feeds"] == ["old"]
    await live.api.delete_event(live.event)
    await live.create()
    live.replica.stop()
    await asyncio.to_thread(lambda: live.replica.start().until_ready())
    await live.send([Detection(0, 1)])
    described = await live.api.event(live.event)
    assert (described["head"], described["feeds"]) == (None, ["tv"])


async def test_clearing_a_retained_topic_is_no_error(live):
    before = live.replica.metric("tracer_rejected_total")
    retain(live, "head", "")
    await live.create()
    retain(live, "detections/old", "")
    await live.send([Detection(0, 1)])
    assert live.replica.metric("tracer_rejected_total") == before


async def test_a_new_feed_is_not_blamed_for_another_feeds_jump(live):
    await live.create()
    for segment in (0, STRAY, STRAY + 1):
        await live.send([Detection(segment, 0)])
    result = live.cli("detect", live.event, "sound", "-", stdin='{"segment": 1, "symbol": 0}\n')
    await live.send([Detection(STRAY + 2, 0)], "last")

    async def blamed():
        feeds = {each["feed"] for each in (await live.api.event(live.event))["refusals"]}
        return "last" in feeds and feeds

    assert (await eventually(blamed), "warning" in result.stderr) == ({"tv", "last"}, False)
