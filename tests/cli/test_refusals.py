"""`tracer detect` fails, and says why, when the service does not take what it sent."""

import re

import pytest

from tests.support.live import run_tracer
from tracer_service import Detection
from tracer_service.protocol.client.receipts import Receipts

LINE = '{"segment": 0, "symbol": 1}\n'


@pytest.fixture(params=["with the API", "with the broker alone"])
def detect(request, live):
    def with_the_broker_alone(*arguments, stdin):
        return run_tracer(*arguments, stdin=stdin, mqtt=live.broker)

    run = live.cli if request.param == "with the API" else with_the_broker_alone
    return lambda feed, lines=LINE: run("detect", live.event, feed, stdin=lines)


@pytest.mark.slow
async def test_a_feed_past_max_feeds_and_a_closed_event_are_failures(live, detect):
    await live.create(max_feeds=1)
    full = detect("tv", LINE + '{"segment": 0, "symbol": 1, "feed": "second"}\n')
    assert (full.returncode, full.stdout) == (1, "")
    assert "refused detections of feed second" in full.stderr
    assert "max_feeds" in full.stderr
    await live.traced(1)

    await live.api.close_event(live.event)
    closed = detect("tv")
    assert (closed.returncode, closed.stdout, "is closed" in closed.stderr) == (1, "", True)


async def test_an_event_that_does_not_exist_is_a_failure(live):
    result = run_tracer("detect", live.event, "tv", stdin=LINE, mqtt=live.broker)
    assert (result.returncode, f"there is no event '{live.event}'" in result.stderr) == (1, True)
    assert f"there is no event '{live.event}'" in live.cli("events", "list").stdout


async def test_a_replay_of_a_file_keeps_its_mixes(live):
    await live.create()
    pair = zip(await live.copies("bob", 0, 80), await live.copies("carol", 0, 80), strict=True)
    averaged = [Detection(one.segment, mix=(one.symbol + other.symbol) / 2) for one, other in pair]
    replayed = await live.api.replay_detections(live.event, averaged)
    feed = await live.send(averaged)
    assert [each["user"] for each in replayed["accusations"]] == feed["accused"] != []
    assert (replayed["scored"], replayed["erased"]) == (feed["scored"], feed["erased"])


@pytest.mark.slow
async def test_a_full_event_is_grown_and_a_feed_retired_and_show_tells_of_both(live):
    await live.create(max_feeds=1)
    await live.restream("alice", count=2)
    assert "tracer events set" in live.cli("detect", live.event, "second", stdin=LINE).stderr
    assert "warning: the event has 1 of its 1 feeds" in live.cli("events", "show", live.event).stderr
    changed = live.cli_json("events", "set", live.event, "--max-feeds", "1k", "--retention-hours", 2)
    assert (changed["max_feeds"], changed["retention_hours"]) == (1000, 2)
    assert live.cli_json("events", "set", live.event, "--no-retention").get("retention_hours") is None
    assert "can only go up" in live.cli("events", "set", live.event, "--users", 5).stderr
    assert live.cli("detect", live.event, "second", stdin=LINE).returncode == 0

    assert live.cli("feeds", "retire", live.event, "tv", stdin="").returncode == 0
    retired = live.cli("detect", live.event, "tv", stdin=LINE)
    assert (retired.returncode, "retired" in retired.stderr) == (1, True)
    shown = live.cli("events", "show", live.event).stdout
    assert re.search(r"retired_feed +tv .*\n.*too_many_feeds +second", shown), shown


async def test_the_api_tells_of_a_refusal_that_the_broker_does_not(live):
    await live.create()
    await live.api.close_event(live.event)
    receipts = Receipts(live.event, live.api, await live.api.event(live.event))
    await receipts.expect("tv", 1)
    await live.detector.publish("tv", [Detection(0, 1)])
    with pytest.raises(ValueError, match="is closed"):
        await receipts.collect()
