"""`tracer detect` fails, and says why, when the tracer does not take what it sent."""

import pytest

from tests.support.live import run_tracer
from tracer_service import Detection

LINE = '{"segment": 0, "symbol": 1}\n'


@pytest.fixture(params=["with the API", "with the broker alone"])
def detect(request, live):
    def with_the_broker_alone(*arguments, stdin):
        return run_tracer(*arguments, stdin=stdin, mqtt=live.broker)

    run = live.cli if request.param == "with the API" else with_the_broker_alone
    return lambda feed, lines=LINE: run("detect", live.event, feed, stdin=lines)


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
    result = live.cli("detect", live.event, "tv", stdin=LINE)
    assert (result.returncode, live.event in result.stderr) == (1, True)


async def test_a_replay_of_a_file_keeps_its_mixes(live):
    await live.create()
    pair = zip(await live.copies("bob", 0, 80), await live.copies("carol", 0, 80), strict=True)
    averaged = [Detection(one.segment, mix=(one.symbol + other.symbol) / 2) for one, other in pair]
    replayed = await live.api.replay_detections(live.event, averaged)
    feed = await live.send(averaged)
    assert [each["user"] for each in replayed["accusations"]] == feed["accused"] != []
    assert (replayed["scored"], replayed["erased"]) == (feed["scored"], feed["erased"])
