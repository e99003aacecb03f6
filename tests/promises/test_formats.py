"""Every stored format opens from its fixture."""

import gzip
import json
from contextlib import asynccontextmanager
from pathlib import Path

import pytest

from simulator.rig.deployment import deployment
from tests.support.live import Live, eventually
from tests.support.receivers import WEBHOOK_SECRET, WebhookReceiver
from tests.support.replies import assert_holds, everything
from tracer_service import ApiError, Client, verify
from tracer_service.service.store import keys

FIXTURES = Path(__file__).parent.parent / "fixtures"
MASTER_KEY = "0" * 64
FIXTURE_TOKEN = "tracer_op_dcc75373e962d07d63c91f6239df4103b6a9179ff3092f9528654e3eb88bc8b2"
EVENTS = {
    "format-1": "fixture",
    "format-2": "fixture-2",
    "revision-2": "fixture-revision-2",
    "format-3": "fixture-3",
    "format-4": "fixture-4",
}


def stored(version, name):
    content = (FIXTURES / f"{version}.{name}").read_bytes()
    return gzip.decompress(content) if name.endswith(".gz") else content


@asynccontextmanager
async def service_on_stored_data(directory, version, event, **settings):
    with deployment(directory, replicas=0, master_key=MASTER_KEY, **settings) as running:
        for key, dumped in json.loads(stored(version, "redis.json.gz")).items():
            running.store.client.restore(key, 0, bytes.fromhex(dumped))
        async with Live.open(running.add_replica(), running.broker.url(), event) as live:
            yield live


async def check_stored_event(live, version):
    found = await everything(live.api, live.event)
    # The test's broker is new, so it rightly lacks the session that the stored data knows of.
    found["event"]["refusals"] = [each for each in found["event"]["refusals"] if each["reason"] != "lost_session"]
    assert_holds(found, json.loads(stored(version, "expected.json")))
    for feed in await live.api.feeds(live.event):
        assert (await live.api.replay_log(live.event, feed["feed"]))["agrees_with_record"]
    assert (await live.restream("carol", 200, 150))["accused"] == ["carol"]
    await live.api.close_event(live.event)
    evidence = json.loads(stored(version, "evidence.json"))
    assert evidence["version"] == {"format-1": 1, "format-4": 3}.get(version, 2)
    assert verify(evidence, await live.api.key(live.event)).user == "mallory"


@pytest.mark.parametrize("version", EVENTS)
async def test_a_backup_opens(service, version):
    async with Live.open(*service, event=EVENTS[version]) as live:
        await live.api.restore(stored(version, "backup.gz"), MASTER_KEY)
        await check_stored_event(live, version)


@pytest.mark.slow
@pytest.mark.parametrize("version", EVENTS)
async def test_the_data_in_redis_opens(tmp_path, version):
    async with service_on_stored_data(tmp_path, version, EVENTS[version]) as live:
        await check_stored_event(live, version)


async def check_sources_and_leavers(live):
    async def assigned():
        found = (await live.api.watcher_check_in("fixture", 2, [live.event], []))["sources"]
        return {each["url"]: each["headers"] for each in found}

    headers = (await eventually(assigned))["https://pirate.example/live/index.m3u8?key=1"]
    assert headers == {"Referer": "https://site.example/"}
    assert [each["feed"] for each in await live.api.sources(live.event)] == ["tv", "news"]
    assert (await live.api.report(live.event)).count("data:image/jpeg;base64,/9j/") == 2
    assert await live.api.leavers(live.event) == ["carol"]


@pytest.mark.slow
async def test_sources_leavers_operators_bans_and_the_activity_log_open(tmp_path):
    async with service_on_stored_data(tmp_path, "format-3-team", "fixture-team") as live:
        async with Client(live.replica.url, FIXTURE_TOKEN) as ann:
            assert (await ann.service())["name"] == "ann"
        with pytest.raises(ApiError, match="banned"):
            await live.api.token(live.event, "bob")
        assert "ban_account" in [each["action"] for each in await live.api.activity()]
        await check_sources_and_leavers(live)
        await live.api.delete_event(live.event, force=True)
        await live.api.restore(stored("format-3-team", "backup.gz"))
        await check_sources_and_leavers(live)


@pytest.mark.slow
async def test_a_backup_of_layout_2_opens_and_its_remembered_reissues_are_repeated(tmp_path):
    with deployment(tmp_path, master_key=MASTER_KEY) as running:
        running.store.client.hset(keys.DELETED, mapping=json.loads(stored("layout-2", "deleted.json")))
        async with Live.open(running.replicas[0], running.broker.url(), "fixture-team") as live:
            await live.api.restore(stored("layout-2", "backup.gz"))
            await check_sources_and_leavers(live)
            last = (await live.api.notices(live.event))[-1]
    assert (last["type"], last["user"], last["note"]) == ("reissue", "alice", "revoked before the event was restored")


async def check_shared_links(live):
    assert live.cli_json("events", "sharing", live.event) == {"max_networks": 5, "disconnect": False}
    counts = {"networks": 7, "max_networks": 5, "seconds": 60}
    standings = await live.api.standings(live.event)
    assert [(each["user"], each["status"], each["suspected"], each["sharing"]) for each in standings] == [
        ("alice", "active", True, counts),
        ("bob", "active", False, None),
        ("mallory", "disconnected", False, counts),
    ]
    [case] = (await live.api.disconnects(live.event))["cases"]
    assert (case["user"], case["cause"]) == ("mallory", "sharing")


async def check_stored_data_and_backup(tmp_path, fixture, event, check):
    async with service_on_stored_data(tmp_path, fixture, event) as live:
        await check(live)
        await live.api.delete_event(live.event, force=True)
        await live.api.restore(stored(fixture, "backup.gz"))
        await check(live)


async def test_the_sharing_policy_and_its_suspects_open(tmp_path):
    await check_stored_data_and_backup(tmp_path, "format-3-sharing", "fixture-sharing", check_shared_links)


async def check_the_desks_records(live):
    assert (await live.api.event(live.event))["ended"]
    entries = (await live.api.history(live.event, "mallory"))["entries"]
    assert [(each["what"], each["delivery"]["dropped"]) for each in entries] == [
        ("disconnected", ["webhook"]),
        ("banned", []),
        ("ban-lifted", []),
    ]
    notice = await live.api.takedown(live.event, "tv")
    assert ("Address: https://first.example/" in notice["text"], notice["has_pictures"]) == (True, True)
    assert "<bdi>tv</bdi>, <bdi>mirror</bdi>" in await live.api.report(live.event)


@pytest.mark.slow
async def test_lifted_bans_dropped_notices_earlier_addresses_and_the_end_of_a_match_open(tmp_path):
    with WebhookReceiver().serving() as webhook:
        settings = {"webhook_url": webhook.url, "webhook_secret": WEBHOOK_SECRET}
        async with service_on_stored_data(tmp_path, "format-4-desk", "fixture-desk", **settings) as live:
            await check_the_desks_records(live)
            await live.api.delete_event(live.event, force=True)
            await live.api.restore(stored("format-4-desk", "backup.gz"))
            await check_the_desks_records(live)


async def check_recordings_and_drills(live):
    listed = [(each["name"], each["state"], each["segments_read"]) for each in await live.api.recordings(live.event)]
    assert listed == [("clip.mp4", "too-short", 3), ("clip.mp4", "failed", 0)]
    drilled = await live.api.drills(live.event)
    assert (drilled["plan"]["kind"], [each["state"] for each in drilled["drills"]]) == ("session", ["passed"])
    revoked = (await live.http.get(live.path("/revocations"))).json()["revoked"]
    assert (len(revoked), (await live.api.event(live.event))["disconnected"]) == (1, 0)


@pytest.mark.slow
async def test_recordings_and_drills_open(tmp_path):
    await check_stored_data_and_backup(tmp_path, "format-4-tasks", "fixture-tasks", check_recordings_and_drills)
