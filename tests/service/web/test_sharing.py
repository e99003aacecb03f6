"""What the service does with edges' reports. The reports are written here, so that the counts are exact."""

import json

import pytest
import redis
from playwright.async_api import expect

from simulator.rig.process import program
from tests.service.web.browsing import decide, open_tab, picture, sign_in
from tests.support.live import eventually
from tracer_service import ApiError
from tracer_service.service.store import keys


@pytest.fixture
async def report(live):
    """Reports that these networks have used the user's account."""
    await live.create()
    names = set()

    async def send(user=None, networks=(), edge="one", age=0, key_id="0000", standing=None):
        accounts = {}
        if user:
            standing = standing or await live.api.history(live.event, user)
            account = f"{live.event}/{standing['revocation_id']}/{standing['row']}"
            accounts[account] = {f"{each:04x}": age for each in networks}
        events = {live.event: {"list_age_seconds": 1, "stale": False}}
        names.add(edge)
        body = {"events": events, "key_id": key_id, "accounts": accounts, "lost": 0}
        return (await live.api.report_edge(edge, body))["wanted"]

    yield send
    for name in names:
        await live.http.delete(f"/v1/edges/{name}")


async def flagged(live):
    return {
        each["user"]: "suspected" if each["suspected"] else each["status"]
        for each in await live.api.standings(live.event)
    }


async def test_only_distinct_recent_networks_over_the_limit_make_a_suspect(live, report):
    await report("bob", range(100, 150), age=61)
    await report("bob", range(200, 215), key_id="ffff")
    await report("bob", range(15))
    [wanted] = await report("bob", range(10, 20), edge="two")
    assert await flagged(live) == {}
    assert (await live.api.history(live.event, "bob"))["revocation_id"] in wanted
    await report("bob", [20], edge="three")
    await report("bob", [21])
    [notice] = (await live.api.history(live.event, "bob"))["notices"]
    assert (notice["type"], notice["cause"], notice["feed"]) == ("suspicion", "sharing", None)
    assert notice["sharing"] == {"networks": 21, "max_networks": 20, "seconds": 60}
    with pytest.raises(ApiError, match="shared link"):
        await live.api.evidence(live.event, "bob", sequence=1)
    await live.api.reinstate(live.event, "bob")
    await report("bob", range(40))
    assert await flagged(live) == {"bob": "active"}


async def test_a_sharing_suspect_is_still_caught_by_the_watermark(live, report):
    await report("mallory", range(21))
    assert (await live.restream("mallory"))["catches"] == 1
    [case] = (await live.api.disconnects(live.event))["cases"]
    assert (case["user"], case["cause"], case["feed"], "sharing" in case) == ("mallory", "evidence", "tv", False)


async def test_the_policy_changes_mid_match_survives_a_backup_and_leaves_the_commitment_alone(live, report):
    before = await live.api.event(live.event)
    policy = live.cli_json("events", "sharing", live.event, "--max-networks", 5, "--disconnect")
    assert policy == {"max_networks": 5, "disconnect": True}
    assert await live.api.event(live.event) == before
    with pytest.raises(ApiError, match="max_networks"):
        await live.api.sharing(live.event, max_networks=1)
    old = await live.api.history(live.event, "carol")
    await live.api.reissue(live.event, "carol")
    await report("carol", range(6), standing=old)
    await live.api.change_event(live.event, mode="observe")
    await report("bob", range(6))
    assert await flagged(live) == {"bob": "suspected"}
    await live.api.change_event(live.event, mode="enforce")
    await report("bob", range(6))
    assert await flagged(live) == {"bob": "disconnected"}
    assert "A shared link, used from 6 networks" in (await live.http.get(live.path("/report"))).text

    backup = b"".join([chunk async for chunk in live.api.backup(live.event)])
    await live.api.delete_event(live.event, force=True)
    await live.api.restore(backup)
    assert await live.api.sharing(live.event) == policy
    assert (await live.api.history(live.event, "bob"))["sharing"]["networks"] == 6


@pytest.mark.slow
async def test_the_console_shows_a_shared_links_counts_and_a_dead_edge_until_it_is_forgotten(page, live, report):
    program("redis-server")
    await report("bob", range(34), edge="paris:8081")
    settings = live.replica.settings
    with redis.Redis.from_url(settings["redis"], password=settings.get("redis_password")) as store:
        expiry, edge = json.loads(store.hget(keys.EDGES, "paris:8081"))
        store.hset(keys.EDGES, "paris:8081", json.dumps([expiry, edge | {"reported": edge["reported"] - 16}]))

    async def alerts():
        return 'condition="TracerEdgeDown",edge="paris:8081"' in (await live.http.get("/metrics")).text

    await eventually(alerts)
    await sign_in(page, live)
    await expect(page.locator("#strays")).to_contain_text("paris:8081")
    await expect(page.locator("#needs")).to_contain_text("1 is suspected of a shared link")
    await open_tab(page, "Suspects")
    row = page.locator("#suspects tbody tr")
    await expect(row).to_contain_text("34 networks in a minute, over the limit of 20")
    await expect(row.get_by_role("button", name="Evidence")).to_have_count(0)
    await picture(page, "shared-link")
    await decide(page, row, "Confirm")
    await open_tab(page, "Disconnects")
    await page.locator("#disconnects").get_by_role("link", name="bob").click()
    await expect(page.locator("#grounds")).to_contain_text("Disconnected for a shared link: 34 networks")
    assert [each["state"] for each in await live.api.edges() if each["edge"] == "paris:8081"] == ["down"]
    assert live.cli("edges", "forget", "paris:8081").returncode == 0
    await expect(page.locator("#strays")).not_to_contain_text("paris:8081")
