import asyncio

from simulator.live import audience, busy_night
from tests.support.live import eventually


async def test_the_demos_busy_night_gives_an_operator_work_and_goes_on_catching(live):
    await live.create(map(audience.viewer, range(1000)), users=1000, max_feeds=busy_night.FEEDS)
    night = busy_night.BusyNight(live.api, live.detector, live.event, 1000, taken=[])
    await night.open()
    playing = asyncio.create_task(night.play(lambda: 200))

    async def busy():
        overview = await live.api.overview(live.event)
        kinds = {need["kind"] for need in overview["needs"]}
        return kinds >= {"suspects", "out-of-step", "refusals"} and overview["disconnected"] and overview

    try:
        overview = await eventually(busy)
    finally:
        playing.cancel()
    assert {each["reason"] for each in overview["refusals"]} == {"retired_feed"}
    await live.api.delete_event(live.event, force=True)
