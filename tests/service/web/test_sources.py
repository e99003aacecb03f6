"""Sources in the API and the command line, with the test in the part of the watchers."""

import json
import time

import pytest

from simulator.rig.deployment import deployment
from tests.support.conditions import conditions
from tests.support.live import Live, eventually
from tracer_service import ApiError

URL = "https://pirate.example/live/bob/hunter2/index.m3u8?key=t0ken"
JPEG = "/9j/AAAA"


async def assigned(live, name, capacity=10, reports=()):
    reports = [{"event": live.event, "phase": "connecting"} | each for each in reports]
    async with live.replica.client("watcher") as watcher:
        reply = await watcher.watcher_check_in(f"{live.event}-{name}", capacity, [live.event], reports)
    return [each["feed"] for each in reply["sources"]]


async def test_an_address_keeps_its_feed_and_uses_none_until_it_is_read(live):
    await live.create()
    first = await live.api.add_source(live.event, URL)
    assert (first["new"], first["feed"].startswith("pirate.example-")) == (True, True)
    assert await live.api.add_source(live.event, URL.replace("pirate", "PIRATE")) == first | {"new": False}
    with pytest.raises(ApiError, match="already watched as feed pirate"):
        await live.api.add_source(live.event, URL, "tv")
    with pytest.raises(ApiError, match="has another address"):
        await live.api.add_source(live.event, "https://other.example/", first["feed"])
    await live.api.remove_source(live.event, first["feed"])
    assert await live.api.sources(live.event) == []
    assert await live.api.add_source(live.event, URL) == first
    assert (await live.api.event(live.event))["feeds"] == []


async def test_the_command_takes_a_list_however_it_was_saved_and_names_bad_lines(live, tmp_path):
    await live.create()
    (tmp_path / "list.m3u").write_text(f"#EXTM3U\r\n#EXTINF:-1,Fútbol 1\r\n{URL}\r\nftp://x\r\n{URL}\r\n", "utf-16")
    result = live.cli("sources", "add", live.event, tmp_path / "list.m3u", "--json")
    assert (result.returncode, "line 4 is refused" in result.stderr) == (1, True)
    first, repeat = json.loads(result.stdout)["sources"]
    assert (first["feed"].startswith("fútbol-1-"), repeat) == (True, first | {"new": False})
    assert "unwatched" in live.cli("sources", "list", live.event).stdout
    assert live.cli("sources", "remove", live.event, first["feed"]).returncode == 0
    assert "no source named" in live.cli("sources", "remove", live.event, first["feed"]).stderr


async def test_secrets_reach_watchers_and_admins_only_and_survive_a_backup(live):
    await live.create()
    await live.api.add_source(live.event, URL, "tv", {"Cookie": "c00kie"})
    backup = b"".join([chunk async for chunk in live.api.backup(live.event)])
    await live.api.delete_event(live.event, force=True)
    await live.api.restore(backup)
    async with live.replica.client("watcher") as watcher, live.replica.client("read") as reader:

        async def given():
            return (await watcher.watcher_check_in(live.event, 1, [live.event], []))["sources"]

        assert await eventually(given) == [
            {"event": live.event, "feed": "tv", "url": URL, "headers": {"Cookie": "c00kie"}, "insecure": False}
        ]
        public = json.dumps(await reader.sources(live.event)) + (await live.http.get("/metrics")).text
    assert not any(each in public + live.replica.log.read_text() for each in ("hunter2", "t0ken", "c00kie"))


async def test_a_source_added_again_as_insecure_keeps_its_headers_and_the_watcher_is_told(live):
    await live.create()
    await live.api.add_source(live.event, URL, "tv", {"Referer": "here"})
    assert [each["insecure"] for each in await live.api.sources(live.event)] == [False]
    assert live.cli("sources", "add", live.event, URL, "--insecure").returncode == 0
    await live.api.add_source(live.event, URL)
    await live.api.add_sources(live.event, "https://other.example/", insecure=True)
    assert [each["insecure"] for each in await live.api.sources(live.event)] == [True, True]
    async with live.replica.client("watcher") as watcher:

        async def given():
            return (await watcher.watcher_check_in(live.event, 2, [live.event], []))["sources"]

        found = {each["feed"]: (each["headers"], each["insecure"]) for each in await eventually(given)}
    assert found["tv"] == ({"Referer": "here"}, True)


async def test_watchers_share_sources_up_to_their_capacity_and_hand_them_on(live):
    await live.create()
    for name in "abc":
        await assigned(live, name, 1 if name == "c" else 10)
    await live.api.add_sources(live.event, "\n".join(f"http://pirate.example/{at}" for at in range(7)))
    held = {name: [] for name in "cab"}

    async def all_held():
        for name, feeds in held.items():
            held[name] = await assigned(live, name, 1 if name == "c" else 10, [{"feed": each} for each in feeds])
        return sum(map(len, held.values())) >= 7

    await eventually(all_held)
    assert (len(set().union(*held.values())), len(held["c"]), len(held["a"]), len(held["b"])) == (7, 1, 3, 3)
    del held["b"]
    await live.api.watcher_leave(f"{live.event}-b")
    await eventually(all_held)
    assert len(held["a"]) == 6


@pytest.mark.slow
async def test_a_check_in_asks_redis_only_about_its_own_sources(tmp_path):
    with deployment(tmp_path) as running:
        async with Live.open(running.replicas[0], running.broker.url()) as live:
            await live.create()
            await live.api.add_sources(live.event, "\n".join(f"http://pirate.example/{at}" for at in range(200)))
            held = [{"feed": each} for each in await eventually(lambda: assigned(live, "a", 2))]
            before, began = running.store.client.info("stats")["total_net_output_bytes"], time.monotonic()
            for _ in range(40):
                assert len(await assigned(live, "a", 2, held)) == 2
            sent = running.store.client.info("stats")["total_net_output_bytes"] - before
            one_listing = sum(map(len, running.store.client.hvals(*running.store.client.keys("*:sources"))))
    assert sent < (time.monotonic() - began + 3) * 1.5 * one_listing


@pytest.mark.slow
async def test_a_source_that_nobody_watches_is_a_condition(live):
    await live.create()
    await live.api.add_source(live.event, URL, "tv")
    assert (await conditions(live, "TracerSourceUnwatched"))["TracerSourceUnwatched"]["place"] == {"view": "sources"}
    assert await assigned(live, "a") == ["tv"]
    await conditions(live)


@pytest.mark.slow
async def test_a_source_is_cut_off_or_dark_according_to_the_catches_on_its_feed(live):
    await live.create(segment_seconds=0.01)
    await live.api.add_source(live.event, URL, "tv")
    report = {"feed": "tv", "phase": "refused", "cause": "404"}

    async def say(wanted, **fields):
        async def shown():
            await assigned(live, "a", reports=[report | fields])
            [source] = await live.api.sources(live.event)
            return wanted.items() <= source.items()

        await eventually(shown)

    await say({"state": "refused", "cause": "404"})
    await say({"state": "reading", "delay_seconds": 4}, phase="reading", delay_seconds=4, pirate=JPEG)
    await say({"state": "gone-dark"})
    await live.restream("mallory")
    await say({"state": "cut-off", "catches": 1, "came_back": False})
    await say({"state": "reading", "came_back": True}, phase="reading", delay_seconds=0)
    await say({"state": "gone-dark", "came_back": True})
    assert (await live.http.get(live.path("/sources/tv/picture"))).json()["pirate"] == JPEG
    with pytest.raises(ApiError, match="pirate"):
        await assigned(live, "a", reports=[report | {"pirate": "PHN2Zz4="}])
