"""Ways in which a paying customer could be cut off wrongly."""

import httpx
import pytest
from prometheus_client.parser import text_string_to_metric_families

from tests.support.codes import drawn_code, npz
from tracer_service import Detection, verify


async def scraped(live, event, token):
    """The event's series, less the clock and whatever depends on when they are read."""
    async with httpx.AsyncClient(headers={"Authorization": f"Bearer {token}"} if token else {}) as http:
        text = (await http.get(f"{live.replica.url}/metrics")).raise_for_status().text
    return {
        sample.name: sample.value
        for family in text_string_to_metric_families(text)
        for sample in family.samples
        if (sample.labels.get("event"), sample.labels.get("feed")) == (event, "tv") and "timestamp" not in sample.name
    }


@pytest.mark.parametrize("scheme", ["wald", "universal"])
async def test_without_a_token_the_metrics_are_the_same_under_any_code(live, scheme):
    tokens, twin = live.replica.settings, f"{live.event}-twin"
    async with type(live).open(live.replica, live.broker, twin) as other:
        for each in (live, other):
            await each.create(scheme=scheme, users=5000, epsilon=1e-9)
        # For the first event these symbols make alice the leader. For its twin they are noise.
        probes = [Detection(each.segment, each.symbol, 0.6) for each in await live.copies("alice", 0, 112)]
        for each in (live, other):
            await each.send(probes)
    for token in (None, "wrong", tokens["edge_token"]):
        first, second = [await scraped(live, event, token) for event in (live.event, twin)]
        assert first == second
        assert "tracer_top_score" in first


async def test_the_read_only_token_gets_the_exact_top_score(live):
    await live.create()
    [leader, *_] = (await live.restream("alice", count=10))["leaders"]
    exact = await scraped(live, live.event, live.replica.settings["read_token"])
    assert exact["tracer_top_score"] == leader["score"] != 0


@pytest.mark.parametrize("scheme", ["wald", "universal", "joint"])
async def test_a_pardon_sets_aside_earlier_segments_in_every_feed_present_or_future(live, scheme):
    await live.create(scheme=scheme, delay_segments=5)
    copies = await live.copies("mallory", 0, 1000)
    await live.send(copies[:3], "lagging")
    await live.detector.report_head(600)
    await live.send(copies[:300], "first")
    await live.api.reinstate(live.event, "mallory")
    for feed in ("lagging", "later"):
        assert (await live.send(copies[3:601], feed))["accused"] == []
    assert await live.status("mallory") == "active"
    assert (await live.api.user(live.event, "mallory"))["scores"]["later"] <= 0

    assert (await live.send(copies[601:], "later"))["accused"] == ["mallory"]
    evidence = await live.api.evidence(live.event, "mallory")
    assert evidence["test"]["set_aside"] == list(range(3, 601))
    assert (await live.api.replay_log(live.event, "later"))["agrees_with_record"]
    await live.api.close_event(live.event)
    assert verify(evidence, await live.api.key(live.event)).feed == "later"


@pytest.mark.parametrize("mistake", ["head", "stray", "other channel"])
async def test_a_wrong_number_at_a_pardon_gives_no_immunity(live, mistake):
    await live.create()
    copies = await live.copies("mallory", 0, 600)
    await live.send(copies[:300])
    if mistake == "head":
        await live.detector.report_head(900_000_000)
    count, feed = (50, "other") if mistake == "other channel" else (1, "tv")
    await live.send([Detection(300 if mistake == "head" else 900_000_000 + at, None) for at in range(count)], feed)
    await live.api.reinstate(live.event, "mallory")
    if mistake == "head":
        await live.detector.report_head(0)
    assert (await live.send(copies[:300], "mirror"))["accused"] == []
    assert (await live.send(copies[300:], "mirror"))["accused"] == ["mallory"]


async def test_two_events_from_one_code_share_no_id(live):
    matrix, biases = drawn_code()
    ids = []
    for event in (live.event, f"{live.event}-twin"):
        await live.api.create_event(event, {}, npz(code=matrix, biases=biases))
        await live.api.enrol(event, ["alice"])
        ids.append((await live.api.disconnect(event, "alice"))["revocation_id"])
        ids += [notice["id"] for notice in await live.api.notices(event)]
    assert len(set(ids)) == len(ids) == 6
