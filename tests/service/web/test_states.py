"""Cases in which a screen once said what had not happened. test_screens_agree.py looks for others."""

from datetime import datetime

import pytest

from tests.service.web.test_report import sections
from tests.support.conditions import conditions
from tests.support.desk import JPEG
from tests.support.live import eventually
from tracer_service import ApiError, Detection

URL = "https://pirate.example/live/index.m3u8"


async def source_once(desk, feed, **wanted):
    async def shown():
        source = (await desk.sources())[feed]
        return wanted.items() <= source.items() and source

    return await eventually(shown, 10)


async def test_a_disconnect_explains_a_silence_only_if_it_came_as_the_feed_stopped(desk):
    await desk.create(mode="observe")
    await desk.restream("alice", feed="confirmed-late")
    desk.wait(480)
    await desk.restream("mallory", feed="cut-off")
    await desk.restream("bob", feed="came-back")
    await desk.api.confirm_many(desk.event, ["alice", "mallory", "bob"])
    desk.wait(120)
    await desk.restream("carol", 400, 5, "came-back")
    desk.wait(90)
    need = (await conditions(desk, "TracerDetectorSilent"))["TracerDetectorSilent"]
    listed = (await desk.get("/feed-table", show=need["place"]["show"]))["feeds"]
    assert (need["text"][:7], [each["feed"] for each in listed]) == ("2 feeds", ["came-back", "confirmed-late"])
    assert "It had stopped 8 min" in await desk.api.report(desk.event)
    for each in listed:
        await desk.api.retire_feed(desk.event, each["feed"])
    await conditions(desk)


@pytest.mark.slow
async def test_a_feed_of_erasures_is_still_reported_after_a_restart_and_a_pause(desk):
    await desk.create()
    await desk.restream("alice", count=3)
    await desk.send([Detection(segment) for segment in range(3, 40)])
    await conditions(desk, "TracerFeedOnlyDiscards")
    desk.restart()
    desk.wait(30)
    await desk.http.get("/metrics")
    [need] = (await desk.api.overview(desk.event))["needs"]
    assert "cannot read the mark" in need["advice"]


async def test_a_mistyped_delay_is_named_and_correcting_it_ends_the_trouble(desk):
    await desk.create(delay_segments=900)
    await desk.restream("mallory")
    desk.wait(150)
    await desk.restream("alice", 300, 3)
    need = (await conditions(desk, "TracerFeedOnlyDiscards"))["TracerFeedOnlyDiscards"]
    assert "delay is 900 segments" in need["advice"]
    await desk.api.change_event(desk.event, delay_segments=9)
    await desk.restream("alice", 303, 3)
    await conditions(desk)


async def test_a_match_that_has_ended_raises_no_alert_and_still_traces_a_recording(desk):
    await desk.create()
    await desk.detector.report_head(400, unmarked=True)
    await desk.api.add_source(desk.event, URL, "tv")
    await desk.restream("alice", 390, 3)
    desk.wait(90)
    during = "TracerStreamStalled", "TracerStreamUnmarked", "TracerDetectorSilent", "TracerSourceUnwatched"
    assert "events close" not in str(await conditions(desk, *during))
    assert desk.cli_json("events", "end", desk.event)["ended"]
    await conditions(desk)
    await desk.api.end_match(desk.event, False)
    await conditions(desk, *during)
    await desk.detector.report_head(400, ended=True)
    await conditions(desk)
    # A standby origin repeats the last head.
    await desk.detector.report_head(400)
    desk.wait(36_000)
    assert (await desk.restream("mallory", feed="clip"))["accused"] == ["mallory"]
    desk.wait(90)
    await conditions(desk)
    assert desk.replica.metric("tracer_match_ended", event=desk.event) == 1
    assert "came back" not in await desk.api.report(desk.event)
    await desk.move_head(401)
    await conditions(desk, "TracerDetectorSilent", "TracerSourceUnwatched")


async def test_a_source_added_after_the_end_must_still_be_watched(desk):
    await desk.create()
    await desk.detector.report_head(400, ended=True)
    await eventually(lambda: has_ended(desk))
    await desk.api.add_source(desk.event, URL, "replay")
    desk.wait(20)
    await conditions(desk, "TracerSourceUnwatched")


async def has_ended(desk):
    return (await desk.api.event(desk.event))["ended"]


async def test_a_restream_that_stands_still_is_not_being_read(desk):
    await desk.create()
    await desk.api.add_source(desk.event, URL, "tv")
    await desk.watch(tv="reading")
    await source_once(desk, "tv", state="reading")
    began = (await desk.api.service())["time"]
    await desk.watch(tv="reading")
    desk.wait(60)
    await desk.watch(tv={"phase": "reading", "delay_seconds": 2 + (await desk.api.service())["time"] - began})
    await source_once(desk, "tv", state="gone-dark")


async def test_every_address_stays_in_the_report_with_the_time_of_its_first_report(desk):
    await desk.create()
    await desk.api.add_source(desk.event, "https://dead.example/", "dead")
    await desk.api.add_source(desk.event, URL, "tv")
    await desk.watch(tv="reading")
    await desk.restream("mallory")
    for url in ("https://moved.example/", URL):
        desk.wait(60)
        await desk.api.remove_source(desk.event, "tv")
        await desk.api.add_source(desk.event, url, "tv")
        # What the watcher said of the old address is not true of the new one.
        await desk.watch()
        assert (await desk.sources())["tv"]["state"] in ("connecting", "unwatched")
    await desk.api.remove_source(desk.event, "dead")
    under = sections(await desk.api.report(desk.event))
    assert "dead.example" in under["Addresses that never showed the programme"]
    assert [under["Feeds with an account cut off"].count(each) for each in ("moved.example", URL)] == [1, 1]
    assert under["Timeline"].partition("Account cut off")[0].count("Address reported") == 2


async def test_a_pasted_link_says_why_it_is_dead(desk):
    await desk.create()

    async def verdict(token):
        return (await desk.api.whose(desk.event, f"https://edge.example/{token}/index.m3u8"))["link"]

    token = (await desk.api.token(desk.event, "alice"))["token"]
    assert await verdict(token) == "valid"
    await desk.api.disconnect(desk.event, "alice")
    assert await verdict(token) == "refused"
    await desk.api.reinstate(desk.event, "alice", reissue=True)
    new = await desk.api.token(desk.event, "alice")
    assert [await verdict(token), await verdict(new["token"])] == ["reissued", "valid"]
    desk.wait(new["expires"] - (await desk.api.service())["time"] + 1)
    assert await verdict(new["token"]) == "expired"


async def test_a_takedown_notice_has_the_facts_and_names_no_subscriber(desk):
    await desk.create()
    token = (await desk.api.token(desk.event, "mallory"))["token"]
    urls = {
        "mallory-tv": "https://bob:pw@Pirate.example:8443/<b>/live.m3u8",
        "relay": f"https://pirate.example/play?u=https%3A%2F%2Fedge.example%2F{token}",
        "elsewhere": "https://other.example/live.m3u8",
        "news": "https://pirate.example/news",
    }
    for feed, url in urls.items():
        await desk.api.add_source(desk.event, url, feed, {"Referer": "https://site.example/watch"})
    for _ in range(2):
        desk.wait(600)
        await desk.watch(**dict.fromkeys(urls, "reading") | {"news": "not-our-programme"})
    copies = await desk.copies("mallory", 0, 150)
    for feed in list(urls)[:3]:
        await desk.send(copies, feed)
    desk.wait(600)
    await desk.watch(**{"mallory-tv": {"phase": "not-our-programme", "pirate": "/9j/NEWS", "original": JPEG}})

    async def grouped():
        return (await desk.sources())["relay"]["restream"] and (await desk.sources())["relay"]["restream"]["feeds"] == 3

    await eventually(grouped)
    notice = await desk.api.takedown(desk.event, "mallory-tv")
    facts = [line.split(": ", 1) for line in notice["text"].splitlines() if ": " in line]
    assert [value for name, value in facts if name in ("Address", "Server")] == [
        "https://Pirate.example:8443/<b>/live.m3u8",
        "pirate.example:8443",
        "https://pirate.example/…",
        "pirate.example",
    ]
    first, last = (
        datetime.strptime(dict(facts)[each], "%Y-%m-%d %H:%M:%S UTC") for each in ("First seen", "Last seen")
    )
    assert 600 <= (last - first).seconds < 630
    assert (dict(facts)["Page that plays it"], notice["html"].count(JPEG)) == ("https://site.example/watch", 2)
    assert not any(each in notice["html"] for each in ("mallory", token[:30], "pw@", "<b>", "NEWS"))
    with pytest.raises(ApiError, match="has not been seen to show the programme"):
        await desk.api.takedown(desk.event, "news")
    async with desk.replica.client("read") as reader:
        with pytest.raises(ApiError, match="may not"):
            await reader.takedown(desk.event, "relay")
    async with desk.replica.client("watcher") as watcher:
        assert "mallory'" not in str(await watcher.sources(desk.event))
