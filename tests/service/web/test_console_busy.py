"""The console with 1,000 feeds and 10,000 disconnects, on a desktop and on a phone."""

import asyncio
import re
from functools import partial

import pytest
from playwright.async_api import expect

from simulator.rig.deployment import deployment
from tests.service.web.browsing import DESKTOP, PHONE, decide, find, open_tab, picture, sign_in
from tests.support.live import Live, eventually
from tracer_service import Detection
from tracer_service.service.store.catalogue import Catalogue
from tracer_service.service.store.connection.address import RedisAddress
from tracer_service.service.store.connection.database import Database
from tracer_service.service.store.users import rules, standings

pytestmark = pytest.mark.slow

FEEDS, DISCONNECTS, SUSPECTS = 1000, 10_000, 51
USERS = [f"viewer-{number}@example.org" for number in range(11_000)] + ['=SUM(1,"2")']


async def accuse(running, name, users, enforce):
    """Straight into the store, as a worker would: tracing so many would take minutes."""
    db = Database(RedisAddress.parse(running.store.url))
    event = await Catalogue(db, bytes.fromhex(running.settings["master_key"])).find(name)
    for first in range(0, len(users), 20):
        changes = []
        for number, user in enumerate(users[first : first + 20], first):
            finding = {"feed": f"tv-{number % FEEDS}", "segment": number, "score": 24.5, "threshold": 23.1}
            rule = partial(rules.accuse, finding=finding, pardons=0, enforce=enforce)
            changes.append(standings.change(db, event, user, rule, lambda _: None))
        await asyncio.gather(*changes)
    await db.close()


async def fill(running, name, feeds, disconnects):
    async with Live.open(running.replicas[0], running.broker.url(), name) as live:
        await live.create(USERS, users=12_000, max_feeds=FEEDS + 10, mode="observe")
        shifted = [Detection(each.segment + 2, each.symbol) for each in await live.copies(USERS[-2], 0, 400)]
        await live.send(shifted, "tv-0")
        await live.send([Detection(segment, 1) for segment in range(800)], "tv-1")
        copies = await live.copies(USERS[-3], 0, 30)
        for number in range(2, feeds):
            await live.detector.publish(f"tv-{number}", copies[: 2 + number % 28])
        await accuse(running, name, [*USERS[: disconnects - 1], USERS[-1]], enforce=True)
        await accuse(running, name, USERS[DISCONNECTS : DISCONNECTS + SUSPECTS - 1], enforce=False)
        await live.publish_raw("detections/tv-2", b"?")

        async def settled():
            rows = (await live.api.feed_table(name, count=1000))["feeds"]
            return len(rows) == feeds and not any((await live.api.event(name))["undelivered"].values())

        await eventually(settled, 120)


@pytest.fixture(scope="module")
def night(tmp_path_factory):
    with deployment(tmp_path_factory.mktemp("night"), column_budget=0) as running:
        asyncio.run(fill(running, "quiet", 30, 30))
        asyncio.run(fill(running, "final", FEEDS, DISCONNECTS))
        yield running


@pytest.fixture
async def busy(night):
    async with Live.open(night.replicas[0], night.broker.url(), "final") as live:
        yield live


async def test_what_needs_a_person_comes_first_and_feeds_sort_filter_and_page(page, busy):
    await sign_in(page, busy)
    needs, names = page.locator("#needs"), page.locator("#feeds td.feed")
    for text in (r"5\d suspects wait", "1 feed has no signal", "1 feed is out of step", "refused", "its 1,010 feeds"):
        await expect(needs).to_contain_text(re.compile(text))
    await expect(page.locator("#events [aria-current] .dot")).to_have_class("dot warn")
    await expect(names).to_have_count(25)
    await expect(names.nth(1)).to_have_text("tv-1")
    await picture(page, "busy")

    await page.locator("#feeds th").get_by_role("link", name="Feed").click()
    await expect(page.locator("#feeds th.feed")).to_have_attribute("aria-sort", "ascending")
    await page.get_by_role("link", name="Last", exact=True).click()
    await expect(names.last).to_have_text("tv-999")
    await page.get_by_label("Filter feeds").fill("TV-99")
    await expect(names).to_have_count(11)
    await page.get_by_label("Filter feeds").fill("")
    await page.get_by_label("Show").select_option("out-of-step")
    await expect(names).to_have_text(["tv-0"])
    await page.get_by_label("Show").select_option("")
    await expect(names).to_have_count(25)
    await page.locator("#feeds th").get_by_role("link", name="Traced").click()
    await expect(page.locator("#feeds th.catches")).to_have_attribute("aria-sort", "descending")
    await names.get_by_role("link", name="tv-0", exact=True).click()

    # The address alone brings the same view back.
    await page.reload()
    await expect(page.locator("#feeds th.catches")).to_have_attribute("aria-sort", "descending")
    await expect(page.locator("#chart g text").filter(has_text="viewer-")).to_have_text(["viewer-10999@exam…"])
    await expect(page.locator("#chart .time").first).to_have_text(re.compile(r"\d\d:\d\d:\d\d"))
    await expect(page.locator("#chart")).to_be_in_viewport(ratio=0.9)
    await picture(page, "busy-feed")


async def test_a_refresh_costs_the_same_with_30_feeds_and_disconnects_as_with_thousands(page, busy):
    async def one_refresh(place):
        """The routes that it asks, and the bytes that they answer."""
        await page.goto(f"{busy.replica.url}/console/#{place}&token={busy.replica.settings['read_token']}")
        await expect(page.locator("#page tbody tr")).to_have_count(25)
        await page.wait_for_event("request", lambda request: "/v1/service" in request.url)
        replies = []
        page.on("response", note := lambda reply: replies.append(reply))
        await page.wait_for_event("request", lambda request: "/v1/service" in request.url)
        page.remove_listener("response", note)
        routes = [re.sub(r"final|quiet|\?.*", "", reply.url) for reply in replies]
        return routes, sum([len(await reply.body()) for reply in replies])

    for view in ("feed=tv-0", "view=disconnects"):
        (few_routes, few), (routes, many) = [await one_refresh(f"event={name}&{view}") for name in ("quiet", "final")]
        assert routes == few_routes != []
        assert many < 1.1 * few, view


async def test_every_disconnect_is_paged_found_and_exported(page, busy):
    await sign_in(page, busy, place="&view=disconnects")
    await page.get_by_role("link", name="Last").click()
    await expect(page.locator(".pager")).to_contain_text(re.compile(r"(10,0\d\d) of \1"))
    await picture(page, "busy-disconnects")
    async with page.expect_download() as started:
        await page.get_by_role("button", name="Export all as CSV").click()
    exported = (await (await started.value).path()).read_text()
    assert exported == busy.cli("accusations", busy.event, "--csv").stdout
    assert exported.count("\n") > DISCONNECTS

    await find(page, "WER-1077")
    matches = page.locator("#matches li")
    await expect(matches).to_have_count(11)
    await expect(matches.first).to_have_text("viewer-1077@example.orgdisconnected")
    await picture(page, "busy-search")
    await matches.first.get_by_role("link").click()
    await expect(page.locator("#history")).to_contain_text("Disconnected on tv-77")
    await page.get_by_role("button", name="Score against 1,000 feeds").click()
    await expect(page.locator("#scores tbody tr")).to_have_count(8)
    await expect(page.locator("#user-title")).to_be_in_viewport()
    await picture(page, "busy-user")


@pytest.mark.parametrize("size", [DESKTOP, PHONE], ids=["desktop", "phone"])
async def test_no_view_is_wider_than_the_screen_or_longer_than_three(page, busy, size):
    await page.set_viewport_size(size)
    await sign_in(page, busy)
    shown = {"": "#feeds", "feed=tv-0": "#chart .accused"}
    shown |= {f"view={tab}": f"#{tab}" for tab in ("suspects", "disconnects", "refusals")}
    for place, part in shown.items():
        await page.goto(f"{busy.replica.url}/console/#event={busy.event}&{place}")
        await expect(page.locator(part)).to_be_visible()
        width, height = await page.evaluate("[document.documentElement.scrollWidth, document.body.scrollHeight]")
        assert (width <= size["width"], height < 3 * size["height"]) == (True, True), (place, width, height)
        await picture(page, f"{size['width']}-{place}")


async def test_suspects_are_confirmed_on_a_phone_by_keyboard_and_in_bulk(page, night):
    async with Live.open(night.replicas[0], night.broker.url(), "quiet") as live:
        await page.set_viewport_size(PHONE)
        await sign_in(page, live)
        await expect(page.get_by_role("link", name="Review")).to_be_in_viewport(ratio=1)
        await page.get_by_role("link", name="Review").click()
        first = page.locator("#suspects tbody tr").first
        await expect(first.get_by_role("button", name="Confirm")).to_be_in_viewport(ratio=1)
        await decide(page, first, "Confirm")
        assert await live.status(USERS[-2]) == "disconnected"

        await page.set_viewport_size(DESKTOP)
        await page.keyboard.press("3")
        await expect(page.locator("#disconnects")).to_be_visible()
        await page.keyboard.press("2")
        await expect(page.locator("#suspects tbody tr")).to_have_count(25)
        chosen = (await page.locator("#suspects td.user").all_inner_texts())[1:3]
        for key in "jjxjx":
            await page.keyboard.press(key)
        # The focus outlasts a refresh.
        await page.wait_for_event("response", lambda reply: "/suspects" in reply.url)
        await expect(page.get_by_role("link", name=chosen[1])).to_be_focused()
        await decide(page, page, "Confirm 2 selected")
        assert [await live.status(user) for user in chosen] == ["disconnected"] * 2

        await page.get_by_role("button", name=f"Confirm all {SUSPECTS - 3}").click()
        await expect(page.locator("#decision")).to_be_visible()
        await accuse(night, live.event, [late := USERS[-5]], enforce=False)
        await page.locator("#decision").get_by_role("button", name="Confirm").click()
        await expect(page.locator("#suspects td.user")).to_have_text([late])
        await open_tab(page, "Disconnects")
        await expect(page.locator(".pager")).to_contain_text(f"of {30 + SUSPECTS}")
