"""The main job, through a real store and a real broker."""

import asyncio
import math
import random

import pytest

from simulator.live import audience
from simulator.live.match import Match, Report
from simulator.pirates.scenario import Scenario
from tests.support.live import USERS, eventually
from tests.support.reference import wald_score
from tests.support.schemes import VARIANTS, attack_for
from tracer_service import ApiError, Detection, verify


async def play(live, scenario, **settings):
    described = await live.api.create_event(live.event, {"max_feeds": 1, "delay_segments": scenario.delay} | settings)
    accounts = await audience.recruit(live.api, described, "tv", scenario.accounts, seed=0)
    return await Match(live.api, live.detector, Report(live.event, "tv", accounts), scenario, seed=0).play()


@pytest.mark.slow
@pytest.mark.parametrize("delay", [0, 30])
async def test_exactly_ten_interleaving_pirates_among_a_thousand_are_disconnected(live, delay):
    async with live.hearing("disconnects") as heard:
        report = await play(live, Scenario(10, delay=delay), users=1000, scheme="wald", epsilon=0.001)
        messages = await heard(10)
    assert sorted(each["user"] for each in messages) == sorted(report.pirates)
    assert messages == await live.api.accusations(live.event)
    assert all(each["score"] >= each["threshold"] == pytest.approx(math.log(1e6)) for each in messages)
    assert {"id", "event", "user", "feed", "segment", "score", "threshold", "time"} <= messages[0].keys()
    assert (await live.api.feed(live.event, "tv"))["accused"] == [each["user"] for each in messages]
    for route in (live.api.pattern, live.api.token):
        with pytest.raises(ApiError) as refused:
            await route(live.event, report.pirates[0])
        assert refused.value.status == 403


@pytest.mark.slow
@pytest.mark.parametrize("variant", VARIANTS)
async def test_every_scheme_runs_live_and_its_evidence_verifies(live, variant):
    settings = {"users": 100, "max_colluders": 3, "epsilon": 1e-6} | VARIANTS[variant]
    if variant == "truncated-by-hand":
        settings |= {"length": 5000}
    report = await play(live, Scenario(2, attack_for(variant), delay=63), **settings)
    assert report.at_large == report.innocents == []
    await live.api.close_event(live.event)
    key = await live.api.key(live.event)
    assert verify(await live.api.evidence(live.event, report.pirates[0]), key).user == report.pirates[0]
    assert (await live.api.replay_log(live.event, "tv"))["agrees_with_record"]
    assert len((await live.api.paths(live.event, "tv"))["paths"]) >= 2


@pytest.mark.parametrize("colluders", [1, 10])
async def test_scores_equal_the_reference_whatever_the_order_and_repeats(live, colluders):
    await live.create(scheme="wald", max_colluders=colluders, epsilon=1e-30)
    chance = random.Random(0)
    detections = [
        Detection(chance.randrange(300), symbol, chance.choice([1.0, 0.8]) if symbol is not None else 1.0)
        for symbol in chance.choices([0, 1, None], k=500)
    ]
    for first in range(0, 500, 37):
        await live.detector.publish("tv", detections[first : first + 37])
    view = await live.traced(500)
    assert view["scored"] == len({each.segment for each in detections if each.symbol is not None})
    assert live.total(view) == 500
    biases = (await live.http.get(live.path("/biases?count=300"))).json()["biases"]
    for user in USERS:
        expected = wald_score(await live.api.pattern(live.event, user, 0, 300), biases, detections, colluders)
        assert (await live.api.user(live.event, user))["scores"] == {"tv": pytest.approx(max(expected, -1e30))}


async def test_the_head_taints_its_own_feed_only_and_a_user_is_disconnected_once(live):
    await live.create(scheme="wald", delay_segments=5)
    copies = await live.copies("mallory", 0, 600)
    await live.detector.report_head(500)
    one = await live.send(copies, "one")
    [accusation] = await live.api.accusations(live.event)
    assert one["tainted"] == 500 - accusation["segment"]
    await live.detector.report_head(0)
    two = await live.send(copies, "two")
    assert (two["tainted"], two["accused"]) == (5, ["mallory"])
    assert await live.api.accusations(live.event) == [accusation]


async def test_a_user_enrolled_mid_event_is_caught(live):
    await live.create(enrol=["alice"])
    await live.send([Detection(segment, segment % 2) for segment in range(200)])
    await live.api.enrol(live.event, ["latecomer"])
    assert (await live.restream("latecomer", 200))["accused"] == ["latecomer"]


async def test_what_is_refused_is_counted_and_reported_and_stops_nothing(live):
    before = live.replica.metric("tracer_rejected_total")
    async with live.hearing("rejected") as heard:
        await live.publish_raw("detections/tv", {"segment": 0, "symbol": 1})
        await heard(1)
        await live.create(max_feeds=1)
        await live.publish_raw("detections/junk", b"\xff\x00")
        await live.publish_raw("detections/tv", b" " * (5 << 20))
        await live.publish_raw("detections/a/b", {"segment": 0, "symbol": 1})
        await live.publish_raw("head", {"segment": "soon"})
        await live.publish_raw("detections/tv", [{"segment": 1, "symbol": "b"}, {"segment": 10**18, "symbol": 0}])
        await live.publish_raw("detections/other", {"segment": 0, "symbol": 1})
        await heard(7)
        await live.publish_raw("detections/tv", {"segment": 1, "symbol": "A"})
        await heard(8)
        await live.api.close_event(live.event)
        await live.publish_raw("detections/tv", {"segment": 2, "symbol": 1})
        reports = await heard(9)
    assert [each["reason"] for each in reports] == [
        *("unknown_event", "malformed", "oversized", "unknown_topic", "malformed", "malformed"),
        *("too_many_feeds", "conflict", "closed_event"),
    ]
    assert reports[5]["entries"] == [{"index": 1, "cause": reports[5]["cause"]}]
    view = await live.api.feed(live.event, "tv")
    assert (view["scored"], view["duplicates"], view["conflicts"]) == (1, 1, 1)
    assert live.replica.metric("tracer_rejected_total") == before + 9


async def test_metrics_follow_a_feed_and_name_no_user(live):
    described = await live.create(delay_segments=7)
    await live.restream("mallory", feed='pirate "tv" \\ é')
    metric, labels = live.replica.metric, {"event": live.event}
    assert metric("tracer_detections_total", outcome="scored", **labels) == 293
    assert metric("tracer_detections_total", outcome="tainted", **labels) == 7
    assert metric("tracer_backlog_detections", feed='pirate "tv" \\ é', **labels) == 0
    assert metric("tracer_top_score", **labels) < metric("tracer_threshold", **labels) == described["threshold"]
    assert metric("tracer_last_detection_timestamp_seconds", **labels) > 0
    assert metric("tracer_processing_latency_seconds_count") >= 300
    assert metric("tracer_connected") == 3
    await eventually(lambda: asyncio.to_thread(lambda: metric("tracer_disconnects_total", **labels) == 1))
    assert "mallory" not in (await live.http.get("/metrics")).text


@pytest.mark.slow
async def test_a_flooded_feed_starves_neither_another_feed_nor_the_event_loop(live):
    await live.create(users=3_000_000, scheme="wald")
    for feed in ("flood-1", "flood-2", "flood-3"):
        await live.detector.publish(feed, [Detection(segment, 0) for segment in range(100_000)])
    assert (await live.restream("mallory", count=250))["accused"] == ["mallory"]
    assert (await live.http.get("/readyz")).status_code == 200
    assert (await live.api.feed(live.event, "flood-1"))["backlog"] > 50_000
    await live.api.delete_event(live.event)
