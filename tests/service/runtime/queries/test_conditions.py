"""The console and the alerts report the same conditions, and only those that need a person."""

import asyncio

from tests.support.conditions import backdate, conditions
from tests.support.live import eventually
from tracer_service import Detection


async def test_a_stream_that_stalls_is_reported_until_it_moves_or_ends(live):
    await live.create()
    await live.move_head(7)
    await conditions(live)
    await backdate(live, "head_moved", 100)
    # A standby origin repeats the head, which must not hide the stall.
    await live.detector.report_head(7, unmarked=True, cause="variant B is 4 segments\x1b late")
    shown = await conditions(live, "TracerStreamStalled", "TracerStreamUnmarked")
    assert "since segment 7" in shown["TracerStreamStalled"]["text"]
    assert "variant B is 4 segments late" in shown["TracerStreamUnmarked"]["advice"]
    assert live.replica.metric("tracer_head_age_seconds", event=live.event) > 100
    await live.move_head(8)
    await conditions(live)
    await backdate(live, "head_moved", 100)
    await conditions(live, "TracerStreamStalled")
    await live.detector.report_head(8, ended=True)
    await conditions(live)
    assert live.replica.metric("tracer_head_age_seconds", event=live.event) is None


async def test_a_feed_of_only_erasures_or_duplicates_is_reported_until_it_scores(live):
    await live.create(segment_seconds=60)
    await live.send([Detection(segment) for segment in range(40)])
    shown = await conditions(live, "TracerFeedOnlyDiscards")
    assert shown["TracerFeedOnlyDiscards"]["place"] == {"show": "only-discards", "feed": "tv"}
    await live.restream("alice", 40, 3)
    await conditions(live)
    await live.send(await live.copies("alice", 40, 3) * 12)
    await conditions(live, "TracerFeedOnlyDiscards")


async def test_a_waiting_suspect_is_reported(live):
    await live.create(mode="observe", segment_seconds=60)
    await live.restream("mallory")
    await conditions(live, "TracerSuspectsWaiting")
    await live.api.confirm(live.event, "mallory")
    await conditions(live)


async def test_a_flood_of_one_kind_of_refusal_hides_no_other(live):
    await live.create(max_feeds=1)
    await live.restream("alice", count=1)
    await live.publish_raw("detections/tv", b"?")
    await conditions(live, "TracerDetectionsRejected", "TracerCapacityRunningOut")

    async def flooded():
        await asyncio.gather(*(live.detector.publish(f"tv-{at}", [Detection(0, 1)]) for at in range(60)))
        reasons = [each["reason"] for each in (await live.api.event(live.event))["refusals"]]
        return len(reasons) == 50 and reasons

    assert set(await eventually(flooded)) == {"malformed", "too_many_feeds"}
